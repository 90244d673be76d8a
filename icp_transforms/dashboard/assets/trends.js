// The charts of what windows add up to: rolling coverage, the evidence, and the error.
"use strict";

const BAND_COLORS = ["#99d8c9", "#41ae76", "#fdae6b", "#e6550d"];
const CHECK_COLORS = [RED, "#f59e0b", BLUE, PURPLE, "#0d9488"];

function drawRolling(group, selected) {
  const x = middles(group);
  const column = (read) => group.windows.map((w) => read(w) ?? null);
  const bands = Object.entries(group.bands).map(([number, [low, high]]) =>
    curve(span(low, high), x, column((w) => w.rolling_by_band[number]), BAND_COLORS[number], 1));
  const all = {
    ...curve("all predictions", x, column((w) => w.rolling_coverage), BLUE, 2.5), hoverinfo: "x+text",
    hovertext: group.windows.map((w) => `${percent(w.rolling_coverage)} of ${plural(w.rolling_labels, "label")}`),
  };
  return draw("rolling", [...bands, all, guide("target", x, column((w) => w.rolling_target))], {
    ...timeLayout(group, selected), yaxis: { tickformat: ".1~%", zeroline: false },
  });
}

function drawEvidence(group, selected) {
  const x = middles(group);
  const checks = checksOf(group).map((name, i) =>
    curve(plain(name), x, group.windows.map((w) => w.evidence[name] ?? 0), CHECK_COLORS[i] ?? GREY, i ? 1.2 : 2.5));
  return draw("evidence", checks.reverse(), {
    ...timeLayout(group, selected),
    yaxis: { range: [-0.05, 1.05], tickvals: [0, 0.5, 1], ticktext: ["none", "half", "incident"], fixedrange: true, zeroline: false },
  });
}

// For 0/1 labels the error is the Brier score, which is the mean squared error.
function drawErrors(group, selected) {
  const x = middles(group);
  const isBinary = group.windows.some((w) => w.probability);
  const column = (name) => group.windows.map((w) => {
    const error = w[isBinary ? `${name}rmse` : `${name}mae`] ?? null;
    return isBinary && error !== null ? error ** 2 : error;
  });
  return draw("errors", [
    curve("raw", x, column("raw_"), "#cbd5e1"),
    curve("calibrated", x, column(""), BLUE),
    { ...guide("expected", x, column("expected_")), hoverinfo: "all" },
  ], {
    ...timeLayout(group, selected),
    yaxis: { title: { text: isBinary ? "Brier score" : "mean absolute error" }, rangemode: "tozero" },
  });
}
