// Numbers, times and elements. Text from the reports only ever becomes text nodes.
"use strict";

const byId = (id) => document.getElementById(id);
const percent = (share) => (share === null ? "–" : `${(100 * share).toFixed(1)}%`);
const number = (value) =>
  value === null ? "–" : value.toLocaleString("en", { maximumSignificantDigits: 3, maximumFractionDigits: 0, roundingPriority: "morePrecision" });
const signed = (value) => (value > 0 ? "+" : "") + number(value);
const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
// Plotly shows a time without a zone as it is, whatever the reader's own zone. So each is written
// by the clock of the reports' zone, or in UTC. Swedish happens to spell it nearly as ISO 8601 does.
let clock;
function wall(time) {
  const moment = new Date(time);
  const inUtc = moment.toISOString().slice(0, -1);
  if (!data.time_zone) return inUtc;
  clock ??= new Intl.DateTimeFormat("sv", { timeZone: data.time_zone, dateStyle: "short", timeStyle: "medium" });
  return clock.format(moment).replace(" ", "T") + inUtc.slice(-4);
}
const time = (iso) => wall(iso).replace("T", " ").replace(/(:00)?\.000$/, "");
const day = (iso) => time(iso).replace(/ 00:00$/, "");
const groupName = (group) => group.name ?? "(no group)";

function element(tag, ...children) {
  const [name, className] = tag.split(".");
  const node = document.createElement(name);
  if (className) node.className = className;
  node.append(...children); // strings become text nodes
  return node;
}

function showFigures(id, figures) {
  const figure = ([name, value]) => element("div", element("dt", name), element("dd", value));
  byId(id).replaceChildren(...Object.entries(figures).map(figure));
}

function showMessages(id, pairs) {
  const item = ([name, text]) => element("li", element("b", name), element("span", text));
  byId(id).replaceChildren(...pairs.map(item));
}

function showOptions(id, labels, selected) {
  byId(id).replaceChildren(...labels.map((label) => new Option(label)));
  byId(id).selectedIndex = selected;
}
