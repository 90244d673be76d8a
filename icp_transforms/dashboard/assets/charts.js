// The charts. Plotly reads markup in its strings, so any text from the reports goes through `plain`.
"use strict";

const BLUE = "#2563eb", RED = "#dc2626", GREY = "#64748b", PURPLE = "#7c3aed";
const BAND = "rgba(37, 99, 235, 0.14)";
const NEUTRAL = "#e8ecf1";
const IS_NARROW = innerWidth < 760;
const TIME_MARGIN = { l: IS_NARROW ? 62 : 140, r: IS_NARROW ? 5 : 90, t: 28, b: 44 };

const plain = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const middle = (w) => (Date.parse(w.window_start) + Date.parse(w.window_end)) / 2;
const middles = ({ windows }) => windows.map((w) => wall(middle(w)));
const shortened = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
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
  const range = [windows[0].window_start, windows.at(-1).window_end].map(wall);
  const outline = {
    type: "rect", x0: wall(selected.window_start), x1: wall(selected.window_end),
    yref: "paper", y0: 0, y1: 1, line: { color: GREY, width: 1 },
  };
  return {
    margin: TIME_MARGIN, shapes: [outline], uirevision: `group ${group.name}`,
    xaxis: { type: "date", range, showgrid: false },
  };
}

// The axis of a chart with a named row for each of `names`, and a trace that keeps it when empty.
function namedRows(names, x, yaxis) {
  const axis = {
    range: [names.length - 0.5, -0.5], fixedrange: true, zeroline: false,
    tickvals: names.map((_, i) => i), ticktext: names.map((name) => plain(IS_NARROW ? shortened(name, 8) : name)),
  };
  return [axis, { x: [x[0]], y: [0], yaxis, opacity: 0, showlegend: false, hoverinfo: "skip" }];
}

// A bar for each incident, with a square for each of its alerts, and a ring for a lone alert.
function alertRow(group, name, row) {
  const spans = group.spans.filter((span) => span.name === name);
  const alerted = group.windows.filter((w) => w.alerts.includes(name));
  const isLone = alerted.map((w) => !spans.some(({ start, end }) => Date.parse(start) < middle(w) && middle(w) < Date.parse(end)));
  const shared = { yaxis: "y2", showlegend: false };
  return [
    {
      ...shared, x: spans.flatMap(({ start, end }) => [wall(start), wall(end), null]), y: spans.flatMap(() => [row, row, null]),
      mode: "lines", line: { color: "#fecaca", width: 13 }, hoverinfo: "skip",
    },
    {
      ...shared, name: plain(name), x: middles({ windows: alerted }), y: alerted.map(() => row), mode: "markers", hoverinfo: "x+name",
      marker: {
        size: isLone.map((lone) => (lone ? 7 : markerSize(group) + 1)),
        symbol: isLone.map((lone) => (lone ? "circle-open" : "square")),
        color: isLone.map((lone) => (lone ? GREY : RED)), opacity: 1, line: { width: isLone.map(Number) },
      },
    },
  ];
}

const checksOf = ({ windows }) => [...new Set(windows.flatMap((w) => Object.keys(w.p_values)))];
const markerSize = ({ windows }) => (windows.length > 150 ? 4 : 6);

function series(group, name, y, check) {
  const color = group.windows.map((w) => (w.alerts.includes(check) ? RED : BLUE));
  return {
    name, x: middles(group), y, mode: "lines+markers",
    line: { color: BLUE, width: markerSize(group) / 4 }, marker: { size: markerSize(group), color },
  };
}

const curve = (name, x, y, color, width = 1.5) => ({ name, x, y, mode: x.length > 1 ? "lines" : "markers", line: { color, width } });
const guide = (name, x, y) => ({ name, x, y, mode: "lines", line: { color: "#334155", width: 1, dash: "dash" }, hoverinfo: "skip" });

function drawCoverage(group, selected) {
  const { windows } = group;
  const x = middles(group);
  const column = (name) => windows.map((w) => w[name] ?? null);
  const coverage = {
    ...series(group, "coverage", column("coverage"), data.checks.coverage), hoverinfo: "x+text",
    hovertext: windows.map((w) =>
      `${percent(w.coverage)} of ${number(w.labelled)} labels<br>` +
      `expected ${percent(w.expected_low)} to ${percent(w.expected_high)}`),
  };
  const checks = checksOf(group);
  const changes = {
    name: "change point", x: group.change_points.map((point) => wall(point.time)),
    y: group.change_points.map(() => checks.length), yaxis: "y2", mode: "markers",
    marker: { symbol: "diamond", size: 9, color: PURPLE }, showlegend: false, hoverinfo: "x+name",
  };
  const [rows, frame] = namedRows([...checks, "change point"], x, "y2");
  const expected = band("expected range", x, column("expected_low"), column("expected_high"));
  const target = windows.some((w) => w.target_coverage) ? [guide("target", x, column("target_coverage"))] : [];
  const alerts = checks.flatMap((name, row) => alertRow(group, name, row));
  const layout = timeLayout(group, selected);
  return draw("coverage", [expected, coverage, ...target, ...alerts, changes, frame], {
    ...layout,
    xaxis: { ...layout.xaxis, anchor: "y2" },
    yaxis: { domain: [0.42, 1], tickformat: ".1~%", zeroline: false },
    yaxis2: { ...rows, domain: [0, 0.38] },
  });
}

function drawRates(group, selected) {
  const rate = (name) => group.windows.map((w) => w.probability?.[name] ?? null);
  const observed = series(group, "observed", rate("observed"), data.checks.rates);
  const predicted = group.windows.map((w) => w.probability?.predicted ?? w.probability?.expected_ones ?? null);
  return draw("rates", [observed, { ...guide("predicted", observed.x, predicted), hoverinfo: "all" }], {
    ...timeLayout(group, selected), yaxis: { tickformat: ".1~%", zeroline: false },
  });
}

function drawFeatures(group, selected) {
  const columns = [...new Set(group.windows.flatMap((w) => (w.features ?? []).map(({ column }) => column)))];
  const moves = group.windows.flatMap((w) => (w.features ?? []).filter(({ alert }) => alert).map((feature) => ({ ...feature, w })));
  const symbols = { up: "triangle-up", down: "triangle-down" };
  const marks = {
    name: "moved", x: moves.map(({ w }) => wall(middle(w))), y: moves.map(({ column }) => columns.indexOf(column)),
    mode: "markers", marker: { size: 9, color: RED, symbol: moves.map(({ direction }) => symbols[direction] ?? "square") },
    hoverinfo: "x+text", hovertext: moves.map(({ column, direction }) => plain(`${column}: ${direction}`)),
  };
  const short = columns.map((name) => shortened(name, 20));
  const [yaxis, frame] = namedRows(short, middles(group), "y");
  byId("features").style.height = `${60 + 20 * columns.length}px`;
  return draw("features", [marks, frame], {
    ...timeLayout(group, selected), margin: { ...TIME_MARGIN, t: 8 }, showlegend: false, yaxis,
  });
}

function drawAdaptation(group, selected) {
  const x = middles(group);
  const moved = (name) => group.windows.map((w) => w.adaptation?.[name] ?? null);
  const line = (name, y, color) => curve(name, x, y, color);
  const layout = timeLayout(group, selected);
  return draw("adaptation", [
    line("mean error of the model", group.windows.map((w) => w.bias), "#cbd5e1"),
    line("shift of the intervals", moved("shift"), BLUE),
    { ...line("width over the fixed width", moved("width_ratio"), PURPLE), yaxis: "y2" },
  ], {
    ...layout,
    xaxis: { ...layout.xaxis, anchor: "y2" },
    yaxis: { domain: [0.45, 1], title: { text: "label's units" } },
    yaxis2: { domain: [0, 0.38], title: { text: "width" }, ticksuffix: "×", rangemode: "tozero" },
  });
}

// 0 is the expected coverage, and -1 and 1 are the ends of the expected range. With a baseline an
// alert is not decided by that range, so only the alert itself makes a level red.
const IN_ALERT = -2, BELOW_RANGE = -1.2;
function departure(levels, i) {
  if (levels.alert[i]) return IN_ALERT;
  const [coverage, expected] = [levels.coverage[i] ?? null, levels.expected_coverage[i] ?? null];
  if (coverage === null) return null;
  const end = coverage < expected ? levels.expected_low[i] : levels.expected_high[i];
  if (expected === null || end === null) return 0;
  return Math.max((coverage - expected) / Math.max(Math.abs(end - expected), 1e-9), BELOW_RANGE);
}

// The heat map's columns, with empty ones beside a gap in time, which a cell would else stretch over.
function timeColumns(windows) {
  const times = windows.map(middle);
  const length = Date.parse(windows[0].window_end) - Date.parse(windows[0].window_start);
  const step = Math.min(length, ...times.slice(1).map((time, i) => time - times[i] || length));
  const columns = new Map([[times[0] - step, null], [times.at(-1) + step, null]]);
  for (let i = 1; i < times.length; i++) {
    // Months differ in length, and are no gap for that.
    if (times[i] - times[i - 1] > 1.5 * step) columns.set(times[i - 1] + step, null).set(times[i] - step, null);
  }
  times.forEach((time, i) => columns.set(time, windows[i].levels));
  return [...columns].sort(([a], [b]) => a - b);
}

function drawLevels(group, selected) {
  const { windows } = group;
  const x = middles(group);
  const count = Math.max(...windows.map((w) => w.levels.level.length));
  const y = Array.from({ length: count }, (_, i) => i);
  const describe = (levels, i) => (i >= levels.level.length ? "" :
    `level ${i}: predictions ${levelSpan(levels, i)}<br>` +
    `${percent(levels.coverage[i])} of ${number(levels.labelled[i])} labels<br>` +
    `expected ${percent(levels.expected_low[i])} to ${percent(levels.expected_high[i])}`);
  const columns = timeColumns(windows);
  const cells = {
    type: "heatmap", y, zmin: -2, zmax: 2, hoverinfo: "text", hoverongaps: false, showscale: !IS_NARROW,
    x: columns.map(([time]) => wall(time)),
    z: y.map((i) => columns.map(([, levels]) => levels && departure(levels, i))),
    text: y.map((i) => columns.map(([, levels]) => levels && describe(levels, i))),
    colorscale: [[0, "#ef4444"], [0.1, "#ef4444"], [0.105, "#fde68a"], [0.24, "#fde68a"], [0.245, NEUTRAL], [0.755, NEUTRAL], [0.76, "#dbeafe"], [1, "#93c5fd"]],
    colorbar: { thickness: 10, outlinewidth: 0, xpad: 4, tickvals: [-1.8, -1.3, 0, 1.5], ticktext: ["alert", "below", "within", "above"] },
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

function drawMix(_, selected) {
  const { edges, expected, observed } = selected.prediction_mix;
  const step = Math.ceil(expected.length / 16); // 64 cells would mostly show noise
  const starts = expected.map((_, i) => i).filter((i) => i % step === 0);
  const merge = (shares) => starts.map((i) => sum(shares.slice(i, i + step)));
  const hover = {
    x: starts.map((_, bar) => bar + 0.5), hovertemplate: "%{hovertext}: %{y:.1%}<extra></extra>",
    hovertext: starts.map((i) => span(edges[i - 1] ?? null, edges[i + step - 1] ?? null)),
  };
  const color = selected.alerts.includes(data.checks.mix) ? "#f87171" : "#93c5fd";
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

function drawSteps(_, selected) {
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

function drawReliability(_, { levels }) {
  const observed = levels.bias.map((bias, i) => (bias === null ? null : levels.value[i] + bias));
  const top = Math.max(...levels.value, ...observed);
  const axis = (text) => ({ title: { text }, tickformat: ".1~%", zeroline: false });
  return draw("reliability", [
    guide("calibrated", [0, top], [0, top]),
    {
      name: "level", x: levels.value, y: observed, mode: "markers", marker: { size: 8, color: BLUE },
      hoverinfo: "x+y+text", hovertext: levels.labelled.map((count, i) => `level ${i}: ${plural(count, "label")}`),
    },
  ], { xaxis: axis("probability given"), yaxis: axis("share of labels that are 1") });
}
