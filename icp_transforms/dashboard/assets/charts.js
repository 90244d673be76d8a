// The four charts. Plotly reads markup in its strings, so it is given no text from the reports.
"use strict";

const BLUE = "#2563eb", RED = "#dc2626", GREY = "#64748b", PURPLE = "#7c3aed";
const BAND = "rgba(37, 99, 235, 0.14)";
const ALERT_NAMES = ["undercoverage", "level_undercoverage", "bias", "prediction_shift"];
const TIME_MARGIN = { l: 140, r: 90, t: 28, b: 44 };

const percent = (share) => (share === null ? "–" : `${(100 * share).toFixed(1)}%`);
const number = (value) =>
  value === null ? "–" : value.toLocaleString("en", { maximumSignificantDigits: 3, maximumFractionDigits: 0, roundingPriority: "morePrecision" });
const middle = (w) => (Date.parse(w.window_start) + Date.parse(w.window_end)) / 2;
// Plotly shows a time without a zone as it is, whatever the reader's own zone.
const utc = (time) => new Date(time).toISOString().slice(0, -1);
const sum = (values) => values.reduce((total, value) => total + value, 0);

function span(from, to) {
  if (from === null) return to === null ? "all" : `below ${number(to)}`;
  return to === null ? `from ${number(from)}` : `${number(from)} to ${number(to)}`;
}

const levelSpan = (levels, i) => span(i ? levels.to[i - 1] : null, levels.to[i]);

function draw(id, traces, layout) {
  const shared = {
    font: { family: "system-ui, sans-serif", size: 12, color: "#334155" },
    margin: { l: 55, r: 10, t: 28, b: 45 },
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "closest",
  };
  const config = { responsive: true, displayModeBar: false };
  return Plotly.react(id, traces, { ...shared, ...layout }, config);
}

// One closed shape for each run of known bounds, so that a gap stays a gap.
function band(name, x, low, high) {
  const shape = { x: [], y: [] };
  let run = [];
  for (let i = 0; i <= x.length; i++) {
    if (i < x.length && low[i] !== null && high[i] !== null) {
      run.push(i);
    } else if (run.length) {
      const back = [...run].reverse();
      shape.x.push(...[...run, ...back].map((j) => x[j]), null);
      shape.y.push(...run.map((j) => low[j]), ...back.map((j) => high[j]), null);
      run = [];
    }
  }
  const line = { width: 1, color: BAND };
  return { ...shape, name, mode: "lines", fill: "toself", fillcolor: BAND, line, hoverinfo: "skip" };
}

function timeLayout(group, selected) {
  const { windows } = group;
  const range = [windows[0].window_start, windows.at(-1).window_end].map(utc);
  const outline = {
    type: "rect", x0: utc(selected.window_start), x1: utc(selected.window_end),
    yref: "paper", y0: 0, y1: 1, line: { color: GREY, width: 1 },
  };
  return {
    margin: TIME_MARGIN, shapes: [outline], uirevision: `group ${group.name}`,
    xaxis: { type: "date", range, showgrid: false },
  };
}

function drawCoverage(group, selected) {
  const { windows } = group;
  const x = windows.map((w) => utc(middle(w)));
  const column = (name) => windows.map((w) => w[name]);
  const coverage = {
    name: "coverage", x, y: column("coverage"), mode: "lines+markers", line: { color: BLUE },
    marker: { size: 6, color: windows.map((w) => (w.alerts.includes("undercoverage") ? RED : BLUE)) },
    hoverinfo: "x+text",
    hovertext: windows.map((w) =>
      `${percent(w.coverage)} of ${number(w.labelled)} labels<br>` +
      `expected ${percent(w.expected_low)} to ${percent(w.expected_high)}`),
  };
  const alerts = ALERT_NAMES.map((name) => {
    const times = x.filter((_, i) => windows[i].alerts.includes(name));
    return {
      x: times, y: times.map(() => ALERT_NAMES.indexOf(name)), yaxis: "y2", name, mode: "markers",
      marker: { symbol: "square", size: 9, color: RED }, showlegend: false, hoverinfo: "x+name",
    };
  });
  const changes = {
    name: "change point", x: group.change_points.map((point) => utc(point.time)),
    y: group.change_points.map(() => ALERT_NAMES.length), yaxis: "y2", mode: "markers",
    marker: { symbol: "diamond", size: 9, color: PURPLE }, showlegend: false, hoverinfo: "x+name",
  };
  const rows = [...ALERT_NAMES, "change point"];
  const expected = band("expected range", x, column("expected_low"), column("expected_high"));
  // An invisible trace keeps the rows of alerts on a chart that has none.
  const frame = { x: [x[0]], y: [0], yaxis: "y2", opacity: 0, showlegend: false, hoverinfo: "skip" };
  const layout = timeLayout(group, selected);
  return draw("coverage", [expected, coverage, ...alerts, changes, frame], {
    ...layout,
    xaxis: { ...layout.xaxis, anchor: "y2" },
    yaxis: { domain: [0.38, 1], tickformat: ".1~%", zeroline: false },
    yaxis2: {
      domain: [0, 0.34], range: [rows.length - 0.5, -0.5], fixedrange: true, zeroline: false,
      tickvals: rows.map((_, i) => i), ticktext: rows,
    },
  });
}

// 0 is the expected coverage, and -1 and 1 are the ends of the expected range.
function departure(levels, i) {
  const [coverage, expected] = [levels.coverage[i] ?? null, levels.expected_coverage[i] ?? null];
  if (coverage === null || expected === null) return null;
  const end = coverage < expected ? levels.expected_low[i] : levels.expected_high[i];
  return (coverage - expected) / Math.max(Math.abs(end - expected), 1e-9);
}

function drawLevels(group, selected) {
  const { windows } = group;
  const x = windows.map((w) => utc(middle(w)));
  const count = Math.max(...windows.map((w) => w.levels.level.length));
  const y = Array.from({ length: count }, (_, i) => i);
  const describe = (levels, i) => (i >= levels.level.length ? "" :
    `level ${i}: predictions ${levelSpan(levels, i)}<br>` +
    `${percent(levels.coverage[i])} of ${number(levels.labelled[i])} labels<br>` +
    `expected ${percent(levels.expected_low[i])} to ${percent(levels.expected_high[i])}`);
  const cells = {
    type: "heatmap", y, zmin: -2, zmax: 2, hoverinfo: "text", hoverongaps: false,
    x: windows.length > 1 ? x : [utc(selected.window_start), utc(selected.window_end)],
    z: y.map((i) => windows.map((w) => departure(w.levels, i))),
    text: y.map((i) => windows.map((w) => describe(w.levels, i))),
    colorscale: [[0, RED], [0.25, "#fecaca"], [0.5, "#f1f5f9"], [0.75, "#bfdbfe"], [1, BLUE]],
    colorbar: { thickness: 10, outlinewidth: 0, xpad: 4, tickvals: [-1.5, 0, 1.5], ticktext: ["below", "within", "above"] },
  };
  const flagged = windows.flatMap((w, j) => y.filter((i) => w.levels.alert[i]).map((i) => [x[j], i]));
  const crosses = {
    x: flagged.map(([time]) => time), y: flagged.map(([, level]) => level), mode: "markers",
    marker: { symbol: "x-thin", size: 5, line: { width: 1.2, color: "#450a0a" } }, hoverinfo: "skip",
  };
  return draw("levels", [cells, crosses], {
    ...timeLayout(group, selected), margin: { ...TIME_MARGIN, t: 8 }, showlegend: false,
    yaxis: {
      title: { text: "level (low to high)" }, range: [-0.5, count - 0.5], dtick: Math.ceil(count / 6),
      showgrid: false, zeroline: false,
    },
  });
}

function drawMix(selected) {
  const { edges, expected, observed } = selected.prediction_mix;
  const step = Math.ceil(expected.length / 16); // 64 cells would mostly show noise
  const starts = expected.map((_, i) => i).filter((i) => i % step === 0);
  const merge = (shares) => starts.map((i) => sum(shares.slice(i, i + step)));
  const hover = {
    x: starts.map((_, bar) => bar + 0.5), hovertemplate: "%{hovertext}: %{y:.1%}<extra></extra>",
    hovertext: starts.map((i) => span(edges[i - 1] ?? null, edges[i + step - 1] ?? null)),
  };
  const color = selected.alerts.includes("prediction_shift") ? "#f87171" : "#93c5fd";
  const ticks = starts.map((_, bar) => bar).filter((bar) => bar && (bar % 2 === 0 || starts.length < 9));
  return draw("mix", [
    { ...hover, name: "this window", type: "bar", y: merge(observed), marker: { color } },
    { ...hover, name: "calibration", y: merge(expected), mode: "lines+markers", line: { color: "#334155", shape: "hvh" }, marker: { size: 4 } },
  ], {
    bargap: 0.08,
    xaxis: {
      title: { text: "prediction, in calibration quantiles" }, zeroline: false,
      tickvals: ticks, ticktext: ticks.map((bar) => number(edges[starts[bar] - 1])),
    },
    yaxis: { title: { text: "share of events" }, tickformat: ".0%", rangemode: "tozero" },
  });
}

function drawSteps(selected) {
  const { levels } = selected;
  const inner = levels.to.slice(0, -1);
  const known = [...inner, ...selected.prediction_mix.edges];
  const [least, most] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 0];
  const pad = (most - least) / 20 || 1; // the outer levels have no end
  const edges = [least - pad, ...inner, most + pad];
  const x = levels.level.flatMap((_, i) => [edges[i], edges[i + 1]]);
  const twice = (values) => values.flatMap((value) => [value, value]);
  // A one-sided interval has no band, so each bound is also a line.
  const bound = (values) => ({
    x, y: twice(values), mode: "lines", line: { color: "#93c5fd", width: 1 }, showlegend: false, hoverinfo: "y",
  });
  return draw("steps", [
    band("interval", x, twice(levels.lower), twice(levels.upper)), bound(levels.lower), bound(levels.upper),
    { name: "calibrated", x, y: twice(levels.value), mode: "lines", line: { color: BLUE }, hoverinfo: "y" },
    {
      name: "mean label", mode: "markers", x: levels.level.map((_, i) => (edges[i] + edges[i + 1]) / 2),
      y: levels.bias.map((bias, i) => (bias === null ? null : levels.value[i] + bias)),
      marker: { size: 6, color: levels.alert.map((alert) => (alert ? RED : "#334155")) },
      hoverinfo: "y+text", hovertext: levels.level.map((level) => `level ${level}`),
    },
  ], {
    xaxis: { title: { text: "prediction" }, zeroline: false },
    yaxis: { title: { text: "outcome" }, zeroline: false },
  });
}
