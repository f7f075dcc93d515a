// The choice of a part of --by, and the loads and the edges of that part or of a single route.
const MOST_LISTED = 100, MOST_ON_ROUTE = 5000;

// Return a choice that some part has, and that keeps as much as it can of the reader's, the key
// `first` above all. Unless parts can be added up, it names one part or none.
function available(wanted, first) {
  let picked = wanted.map(() => null);
  for (const k of new Set([first, ...wanted.keys()])) {
    const trial = picked.map((x, at) => (at === k ? wanted[k] : x));
    if (matching(trial).length) picked = trial;
  }
  if (hasEveryRow) return picked;
  return wanted[first] === null || picked.every((x) => x === null) ? wanted.map(() => null) : matching(picked)[0].key;
}

const pickers = (parts.length ? data.by.names : []).map((name, k) => {
  const values = data.by.values[k];
  const select = element("select", {}, ...["All", ...values].map((text) => element("option", {}, text)));
  select.addEventListener("change", () => {
    const value = values[select.selectedIndex - 1] ?? null;
    location.hash = address(undefined, available(state.picked.map((x, at) => (at === k ? value : x)), k));
  });
  byId("pickers").append(element("label", {}, name, select));
  return select;
});

function loadTable(links) {
  const most = Math.max(...links.map((x) => x.count)) || 1;
  const bar = (x) => element("div", { className: "bar", style: `width:${100 * x.count / most}%` });
  const rows = links.map((x) => [link(x.src), link(x.dst), figure(x.count), bar(x)]);
  return Object.assign(table(["From", "To", "Load", ""], rows, 2), { className: "bars" });
}

// A stop that a loop visits twice has the place of its first visit that suits the pair.
function inStopOrder(edges, links) {
  const stops = [links[0].src, ...links.map((x) => x.dst)];
  const from = (edge) => stops.indexOf(edge.src), to = (edge) => stops.indexOf(edge.dst, from(edge) + 1);
  return edges.sort((a, b) => from(a) - from(b) || to(a) - to(b));
}

function showPart() {
  const { label, isRoute, edges, links, size, traffic } = state.flows, isShown = Boolean(label) || isRoute;
  pickers.forEach((select, k) => { select.selectedIndex = 1 + data.by.values[k].indexOf(state.picked[k]); });
  byId("part").hidden = !pickers.length && !isRoute;
  byId("loads").hidden = byId("busiest").hidden = isShown;
  byId("part-title").textContent = pickers.length ? `Look at one ${new Intl.ListFormat("en-GB", { type: "disjunction" }).format(data.by.names)}` : "Along the route";
  byId("part-about").textContent = label ? `There are ${plural(traffic, nouns.trip)} for ${label}.`
    : pickers.length ? "Until you choose, everything is added up." : "";
  byId("part-scope").textContent = !pickers.length || hasEveryRow ? ""
    : "To stay small, this file shows one part at a time, and may leave out its quieter "
      + `${nouns.edge}s. It has ${parts.length < data.by.count ? `the busiest ${figure(parts.length)} of the` : "all"} `
      + `${plural(data.by.count, "part")}.`;

  const some = (shown, all, noun) => (shown < all ? `the busiest ${figure(shown)} of ` : "") + plural(all, noun);
  const order = isRoute ? ", in the order of the stops" : "";
  const fill = (id, title, rows) => byId(id).replaceChildren(
    ...(isShown && rows ? [element("h3", {}, title + order), element("div", { className: "rows" }, rows)] : []));
  const loaded = isRoute ? links : links.slice(0, MOST_LISTED);
  fill("part-loads", `Riders on ${some(loaded.length, links.length, "link")}`, links.length && loadTable(loaded));

  const busiest = [...edges].sort(busiestFirst).slice(0, isRoute ? MOST_ON_ROUTE : MOST_LISTED);
  const hasRanges = data.level && !label;
  const rows = (isRoute ? inStopOrder(busiest, links) : busiest).map(
    (x) => [link(x.src), link(x.dst), figure(x.count), ...(hasRanges ? [range(x)] : [])]);
  const header = ["From", "To", data.amount, ...(hasRanges ? [rangeHeading] : [])];
  const trips = nouns.trip[0].toUpperCase() + nouns.trip.slice(1);
  fill("part-edges", `${trips}s on ${some(rows.length, size, nouns.edge)}`, table(header, rows, 2));
}

