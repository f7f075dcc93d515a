// Names, numbers and tables. display/report/excerpt.py describes the data.
// Users' text reaches the page as textContent or as a chart's label, never as HTML or an object's key.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { nouns } = data;

// Turn "S%C3%A3o_Paulo" into "São_Paulo". A text that is not so encoded stays as it is.
function decoded(text) {
  try {
    return decodeURI(text);
  } catch {
    return text;
  }
}

// A node is shown by its name, with its id if another has that name too.
const names = data.ids.map(decoded), bearers = new Map();
for (const [node, name] of data.names) names[node] = name;
for (const name of names) bearers.set(name, (bearers.get(name) ?? 0) + 1);
names.forEach((name, node) => {
  if (bearers.get(name) > 1 && name !== data.ids[node]) names[node] = `${name} (${data.ids[node]})`;
});

// Given all its digits, a number is rounded exactly as the command line rounds it.
function rounding(options) {
  const format = new Intl.NumberFormat("en-US", { roundingMode: "halfEven", ...options });
  return (x) => format.format(x.toPrecision(60));
}
const toWhole = rounding({ maximumFractionDigits: 0 }), toTwoDigits = rounding({ maximumSignificantDigits: 2 });
const toTenths = rounding({ minimumFractionDigits: 1, maximumFractionDigits: 1 });
const figure = (x) => (x >= 9.95 ? toWhole(x) : toTwoDigits(x));
const percent = (x) => (Number.isFinite(x) ? `${toTenths(x)}%` : "");
const shareOf = (part, total) => percent(100 * (part / total));
const plural = (count, noun) => `${figure(count)} ${noun}${figure(count) === "1" ? "" : "s"}`;
const range = (edge) => `${figure(edge.low)} to ${figure(edge.high)}`;
const rangeHeading = `${Math.round(100 * data.level)}% range`;
const describe = (edge) => `${names[edge.src]} → ${names[edge.dst]}: ${figure(edge.count)}`
  + (edge.low === undefined ? "" : ` (${range(edge)})`);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The first `texts` columns are set left, and the rest are numbers.
function table(header, rows, texts) {
  const line = (tag, cells) => element(
    "tr", {}, ...cells.map((cell, k) => element(tag, { className: k < texts ? "name" : "number" }, cell)));
  return element(
    "table", {}, element("thead", {}, line("th", header)),
    element("tbody", {}, ...rows.map((row) => line("td", row))));
}

