// The status, the pickers and live updates. Text from the reports only ever becomes text nodes.
"use strict";

const byId = (id) => document.getElementById(id);
let data = JSON.parse(byId("data").textContent);
// While a choice is undefined, the page follows the worst group and its newest window.
const chosen = { group: undefined, window: undefined };

const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const time = (iso) => utc(iso).replace("T", " ").replace(/(:00)?\.000$/, "");
const windowName = (w) => `${time(w.window_start)} to ${time(w.window_end)}`;
const currentGroup = () => data.groups.find((g) => g.name === chosen.group) ?? data.groups[0];

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children); // strings become text nodes
  return node;
}

function showMessages(id, pairs) {
  const item = ([name, text]) => element("li", element("b", name), element("span", text));
  byId(id).replaceChildren(...pairs.map(item));
}

function showOptions(id, labels, selected) {
  byId(id).replaceChildren(...labels.map((label) => new Option(label)));
  byId(id).selectedIndex = selected;
}

function status(group) {
  if (!group) return ["", "Waiting for the first report"];
  if (!data.groups.some((g) => g.judged)) return ["", "Too few events for a verdict"];
  if (!data.alerting_count) return ["healthy", "No alerts"];
  if (data.group_count === 1) return ["alerting", plural(group.standing.length, "alert")];
  return ["alerting", `Alerts in ${data.alerting_count} of ${data.group_count} groups`];
}

function showStatus(group) {
  const [tone, headline] = status(group);
  byId("status").className = tone;
  byId("headline").textContent = headline;
  document.title = `${headline} · Coverage report`;
  byId("problems").hidden = !data.problem_count;
  byId("problems").textContent =
    `${plural(data.problem_count, "record")} could not be read. The first: ${data.first_problem}`;
  byId("picker").hidden = !group || (data.group_count === 1 && group.name === null);
  showMessages("standing", (group?.standing ?? []).map(({ name, message }) => [name, message]));
  byId("span").textContent = "";
  if (!group) return;

  const alerted = group.windows.filter((w) => w.alerts.length).length;
  const cut = data.groups.length < data.group_count ? ` · the worst ${data.groups.length} groups are listed` : "";
  byId("span").textContent =
    `as of ${time(group.windows.at(-1).window_end)} UTC · ` +
    `alerts in ${alerted} of ${plural(group.windows.length, "window")}${cut}`;
  const label = (g) => `${g.name ?? "(no group)"} · ${g.judged ? plural(g.standing.length, "alert") : "no verdict"}`;
  showOptions("group", data.groups.map(label), data.groups.indexOf(group));
}

function showWindow(group, selected) {
  const labels = group.windows.map((w) => windowName(w) + (w.alerts.length ? " · alert" : ""));
  showOptions("window", labels, group.windows.indexOf(selected));
  const figures = {
    events: number(selected.events),
    labelled: number(selected.labelled),
    coverage: percent(selected.coverage),
    expected: selected.expected_low === null ? "–" : `${percent(selected.expected_low)} to ${percent(selected.expected_high)}`,
    "mean width": number(selected.mean_width),
    infinite: percent(selected.infinite_share),
    "calibration error": number(selected.calibration_error),
  };
  byId("figures").replaceChildren(
    ...Object.entries(figures).map(([name, value]) => element("div", element("dt", name), element("dd", value))));
  // The newest window's alerts are already at the top.
  const alerts = selected === group.windows.at(-1) ? [] : selected.alerts;
  showMessages("messages", alerts.map((name, i) => [name, selected.messages[i]]));
}

function chooseWindow(index) {
  const { windows } = currentGroup();
  chosen.window = index === windows.length - 1 ? undefined : windowName(windows[index]);
  show();
}

function chooseNearestWindow({ points }) {
  const text = String(points[0].x).replace(" ", "T");
  const at = Date.parse(text.includes("T") ? `${text}Z` : text);
  const distances = currentGroup().windows.map((w) => Math.abs(middle(w) - at));
  chooseWindow(distances.indexOf(Math.min(...distances)));
}

async function show() {
  const group = currentGroup();
  showStatus(group);
  byId("details").hidden = !group;
  if (!group) return;
  const selected = group.windows.find((w) => windowName(w) === chosen.window) ?? group.windows.at(-1);
  showWindow(group, selected);
  byId("changes").hidden = !group.change_points.length;
  showMessages("change-points", group.change_points.map((point) => [time(point.time), point.message]));
  const [coverage, levels] = await Promise.all([
    drawCoverage(group, selected), drawLevels(group, selected), drawMix(selected), drawSteps(selected),
  ]);
  for (const chart of [coverage, levels]) {
    chart.removeAllListeners("plotly_click");
    chart.on("plotly_click", chooseNearestWindow);
  }
}

async function poll(seconds, etag) {
  try {
    const response = await fetch("data.json", { signal: AbortSignal.timeout(60_000) });
    if (!response.ok) throw new Error(response.statusText);
    if (response.headers.get("ETag") !== etag) {
      data = await response.json();
      etag = response.headers.get("ETag");
      show();
    }
    byId("offline").hidden = true;
  } catch {
    byId("offline").hidden = false;
  }
  setTimeout(poll, 1000 * seconds, seconds, etag);
}

byId("group").onchange = ({ target }) => {
  Object.assign(chosen, { group: data.groups[target.selectedIndex].name, window: undefined });
  show();
};
byId("window").onchange = ({ target }) => chooseWindow(target.selectedIndex);
show();
const pollSeconds = Number(document.body.dataset.pollSeconds);
if (pollSeconds) setTimeout(poll, 1000 * pollSeconds, pollSeconds);
