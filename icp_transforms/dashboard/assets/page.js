// The status, the incidents, the pickers and live updates.
"use strict";

let data = JSON.parse(byId("data").textContent);
const pollSeconds = Number(document.body.dataset.pollSeconds);
const isLive = pollSeconds > 0;
const packed = document.querySelectorAll("script.packed"); // the worst groups' details, in order
// While a choice is undefined, the page follows the worst group and its newest window.
const chosen = { group: undefined, window: undefined };
let details; // of the group that is drawn

const windowName = (w) => `${time(w.window_start)} to ${time(w.window_end)}`;
const currentRow = () => data.overview.find((row) => row.name === chosen.group) ?? data.overview[0];

function showStatus() {
  byId("status").className = data.tone;
  byId("headline").textContent = data.headline;
  document.title = `${data.headline} · ${byId("title").textContent}`;
  showFigures("facts", data.facts);
  byId("warnings").replaceChildren(...data.warnings.map((text) => element("p.notice", text)));
  byId("together").hidden = !data.shared.length;
  byId("shared").replaceChildren(...data.shared.map((each) => (each.stands ? incidentCard(each, "alerting", nextStep(each)) : incidentCard(each, "unknown"))));
  byId("problems").hidden = !data.problem_count;
  byId("problems").textContent =
    `${plural(data.problem_count ?? 0, "record")} could not be read. The first: ${data.first_problem}`;
}

function incidentCard({ title, when, name, details: lines }, tone, ...more) {
  const heading = element("h3", `${title} ${when} `, element("code", name));
  return element(`li.${tone}`, heading, ...lines.map((line) => element("p", line)), ...more);
}

const nextStep = ({ advice }) => (advice ? element("p", element("b", "Next: "), advice) : "");

function standingCard({ incident, standing }) {
  const lastAlert = ({ name, start, end, message }) => element("p.muted",
    element("code", name), ` since ${day(start)}, last seen in the window up to ${day(end)}. `, element("span.message", message));
  return incidentCard(incident, "alerting", nextStep(incident), element("details", element("summary", "Each check, and its last alert"), ...standing.map(lastAlert)));
}

function loneCard({ name, start, message }) {
  const text = `A lone alert on ${day(start)}, which may be chance: `;
  return element("li.unknown", element("p.muted", element("code", name), " ", text, message));
}

function showIncidents(row) {
  byId("picker").hidden = data.group_count === 1 && row.name === null;
  const label = (other) => `${groupName(other)} · ${other.incident ? "incident" : groupState(other)[1]}`;
  showOptions("group", data.overview.map(label), data.overview.indexOf(row));
  const wasOpen = document.querySelector("#standing details")?.open ?? false; // a live update keeps it so
  const others = row.other_incidents.map((incident) => incidentCard(incident, "alerting", nextStep(incident)));
  byId("standing").replaceChildren(...(row.incident ? [standingCard(row)] : []), ...others, ...row.unconfirmed.map(loneCard));
  document.querySelector("#standing details")?.toggleAttribute("open", wasOpen);
  const ended = details?.ended ?? [];
  byId("past").hidden = !ended.length;
  byId("past-count").textContent = plural(row.ended_count, "ended incident");
  byId("ended").replaceChildren(...ended.map((incident) => incidentCard(incident, "unknown")));
  byId("undrawn").hidden = Boolean(details);
}

function showWindow(selected) {
  const labels = details.windows.map((w) => windowName(w) + (w.alerts.length ? " · alert" : ""));
  showOptions("window", labels, details.windows.indexOf(selected));
  const { probability: rates, adaptation } = selected;
  showFigures("figures", {
    events: number(selected.events),
    labelled: number(selected.labelled),
    ...(rates && { observed: percent(rates.observed), predicted: percent(rates.predicted), "Brier score": number(rates.brier) }),
    coverage: percent(selected.coverage),
    ...(rates && { "of ones": percent(rates.coverage_of_ones ?? null), "of zeros": percent(rates.coverage_of_zeros ?? null) }),
    expected: selected.expected_low === null ? "–" : `${percent(selected.expected_low)} to ${percent(selected.expected_high)}`,
    "mean width": number(selected.mean_width),
    ...(adaptation && { "moved by": signed(adaptation.shift), "width, over fixed": number(adaptation.width_ratio) }),
    infinite: percent(selected.infinite_share),
    "calibration error": number(selected.calibration_error),
    ...(selected.expected_mae != null && {
      MAE: number(selected.mae), "expected MAE": number(selected.expected_mae), "raw MAE": number(selected.raw_mae),
      RMSE: number(selected.rmse), "interval score": number(selected.interval_score),
    }),
  });
  showMessages("messages", selected.alerts.map((name, i) => [name, selected.messages[i]]));
}

async function showCharts(row) {
  const { windows, change_points: points } = details;
  const selected = windows.find((w) => windowName(w) === chosen.window) ?? windows.at(-1);
  showWindow(selected);
  byId("cut").textContent = windows.length < row.windows ?
    `The charts show the newest ${number(windows.length)} of ${number(row.windows)} windows. Raise --max-windows for more.` : "";
  byId("changes").hidden = !points.length;
  showMessages("change-points", points.map((point) => [day(point.time), point.message]));
  const isBinary = windows.some((w) => w.probability);
  const charts = {
    rates: isBinary && drawRates,
    reliability: isBinary && drawReliability,
    rolling: windows.some((w) => w.rolling_labels) && drawRolling,
    evidence: drawEvidence,
    coverage: drawCoverage,
    errors: windows.some((w) => w.expected_mae != null) && drawErrors,
    features: windows.some((w) => w.features?.length) && drawFeatures,
    adaptation: windows.some((w) => w.adaptation) && drawAdaptation,
    levels: drawLevels,
    mix: drawMix,
    steps: !isBinary && drawSteps,
  };
  for (const [id, drawChart] of Object.entries(charts)) byId(id).parentNode.hidden = !drawChart;
  for (const chart of await Promise.all(Object.values(charts).filter(Boolean).map((drawChart) => drawChart(details, selected)))) {
    chart.removeAllListeners("plotly_click");
    if (chart.layout.xaxis.type === "date") chart.on("plotly_click", chooseNearestWindow);
  }
}

async function unpack(script) {
  const bytes = Uint8Array.from(atob(script.textContent), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

async function ask(row) {
  const response = await fetch(`data.json?group=${encodeURIComponent(row?.name ?? "")}`, { signal: AbortSignal.timeout(60_000) });
  if (!response.ok) throw new Error(response.statusText);
  return response;
}

async function detailsOf(row) {
  if (isLive) return data.groups.find(({ name }) => name === row.name) ?? (await (await ask(row)).json()).groups[0];
  const script = packed[data.overview.indexOf(row)];
  return details?.name === row.name ? details : script && unpack(script);
}

async function show() {
  const row = currentRow();
  showStatus();
  showOverview();
  const found = row && (await detailsOf(row));
  if (row !== currentRow()) return; // a later choice has overtaken this one
  details = found;
  byId("incidents").hidden = !row;
  byId("details").hidden = !details;
  if (row) showIncidents(row);
  if (details) await showCharts(row);
  document.body.dataset.shown = row ? groupName(row) : "";
}

function chooseGroup(row) {
  Object.assign(chosen, { group: row.name, window: undefined });
  show();
}

function chooseWindow(index) {
  chosen.window = index === details.windows.length - 1 ? undefined : windowName(details.windows[index]);
  showCharts(currentRow());
}

function chooseNearestWindow({ points }) {
  const text = String(points[0].x).replace(" ", "T");
  const at = Date.parse(text.includes("T") ? `${text}Z` : text);
  const distances = details.windows.map((w) => Math.abs(Date.parse(`${wall(middle(w))}Z`) - at));
  chooseWindow(distances.indexOf(Math.min(...distances)));
}

async function poll(etag) {
  try {
    const response = await ask(currentRow());
    if (response.headers.get("ETag") !== etag) {
      data = await response.json();
      await show();
      etag = response.headers.get("ETag");
    }
    byId("offline").hidden = true;
  } catch {
    byId("offline").hidden = false;
  }
  setTimeout(poll, 1000 * pollSeconds, etag);
}

byId("group").onchange = ({ target }) => chooseGroup(data.overview[target.selectedIndex]);
byId("window").onchange = ({ target }) => chooseWindow(target.selectedIndex);
byId("filter").oninput = showOverview;
if (isLive) {
  showStatus();
  poll();
} else {
  show();
}
