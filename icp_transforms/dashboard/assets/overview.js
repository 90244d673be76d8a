// The sortable table of all groups.
"use strict";

function groupState(row) {
  if (row.standing.length) return ["alerting", row.incident.name];
  if (row.short) return ["doubtful", "low coverage"];
  if (!row.judged) return ["unknown", "no verdict"];
  if (row.too_few_labels) return ["unknown", row.coverage === null ? "no labels" : "too few labels"];
  if (row.unconfirmed.length) return ["unknown", "lone alert"];
  return ["healthy", row.ended_count ? "recovered" : "healthy"];
}

const since = (row) => (row.incident ? Date.parse(row.incident.start) : null);
const pill = ([tone, text]) => element(`span.${tone}`, text);
// `key` sorts, and the first click on a column puts what needs a look first.
const COLUMNS = [
  { title: "Group", key: groupName, show: (row) => element("button", groupName(row)) },
  { title: "State", key: (row) => data.overview.indexOf(row), show: (row) => pill(groupState(row)) },
  { title: "Since", key: since, show: (row) => (since(row) === null ? "" : day(since(row))) },
  { title: "Rolling", key: (row) => row.rolling_coverage, show: (row) => percent(row.rolling_coverage) },
  { title: "Evidence", key: (row) => -row.evidence, show: (row) => `${Math.round(100 * row.evidence)}%` },
  { title: "Coverage", key: (row) => row.coverage, show: (row) => percent(row.coverage) },
  { title: "Newest", key: (row) => row.newest_coverage, show: (row) => percent(row.newest_coverage) },
  { title: "Target", key: (row) => row.target, show: (row) => percent(row.target) },
  { title: "Mean error", key: (row) => (row.bias === null ? null : -Math.abs(row.bias)), show: (row) => signed(row.bias) },
  { title: "Alerts", key: (row) => -row.alerted / row.windows, show: (row) => `${number(row.alerted)} of ${number(row.windows)}` },
  { title: "Last window", key: (row) => Date.parse(row.end), show: (row) => day(row.end) },
];
const order = { column: COLUMNS[1], sign: 1 };
const byName = new Intl.Collator("en", { numeric: true }).compare;

function sorted(rows) {
  const compare = ([a], [b]) => {
    if (a === null || b === null) return (a === null) - (b === null); // the unknown go last
    return order.sign * (typeof a === "string" ? byName(a, b) : a - b);
  };
  return rows.map((row) => [order.column.key(row), row]).sort(compare).map(([, row]) => row);
}

function heading(column) {
  const cell = element("th", element("button", column.title));
  if (column === order.column) cell.ariaSort = order.sign > 0 ? "ascending" : "descending";
  cell.onclick = () => {
    Object.assign(order, { column, sign: column === order.column ? -order.sign : 1 });
    showOverview();
  };
  return cell;
}

function showOverview() {
  byId("overview").hidden = data.group_count < 2;
  const wanted = byId("filter").value.trim().toLowerCase();
  const current = currentRow();
  const line = (row) => {
    const node = element("tr", ...COLUMNS.map((column) => element("td", column.show(row))));
    node.classList.toggle("current", row === current);
    node.onclick = () => chooseGroup(row);
    return node;
  };
  const rows = data.overview.filter((row) => groupName(row).toLowerCase().includes(wanted));
  byId("columns").replaceChildren(...COLUMNS.map(heading));
  byId("rows").replaceChildren(...sorted(rows).map(line));
  byId("left-out").textContent = isLive || packed.length >= data.group_count ? "" :
    `Charts for ${number(data.group_count - packed.length)} of the ${number(data.group_count)} groups are left out; ` +
    `the worst ${number(packed.length)} have them. Raise --max-groups for more.`;
}
