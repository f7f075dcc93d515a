// Show what the address asks for.
const nodeWithId = new Map(data.nodes.map(([node]) => [data.ids[node], node]));

function follow() {
  const asked = new URLSearchParams(location.hash.slice(1)), id = asked.get("node");
  const wanted = pickers.map((_, k) => asked.get(`by.${data.by.names[k]}`));
  const first = Math.max(wanted.findIndex((x) => x !== null), 0);
  const picked = wanted.length ? available(wanted, first) : state.picked;
  const flows = wanted.length ? flowsOf(picked) : whole;
  // Unless a node is asked for, the source of the busiest edge stands for the picked parts.
  const usual = flows.label && whole.nodes.has(flows.edges[0].src) ? flows.edges[0].src : data.nodes[0][0];
  Object.assign(state, { picked, flows, node: nodeWithId.get(id) ?? usual, isAsked: nodeWithId.has(id) });

  byId("search-note").textContent = id !== null && !state.isAsked ? notFound(id) : "";
  showPart();
  if (wanted.some((x, k) => x !== null && x !== picked[k])) {
    byId("part-about").prepend("The part that the link names is not in this file. ");
  }
  showNode();
  if (data.by) showAcrossParts();
  showMap(state.isAsked ? "node" : flows.links.length ? "loads" : "edges");
  // The tables in the HTML have the first rows of the data.
  for (const [selector, rows] of [["#answer", allEdges], ["#busiest", allEdges], ["#loads", whole.links]]) {
    document.querySelectorAll(`${selector} tbody tr`).forEach((row, k) => {
      if (rows[k]) [rows[k].src, rows[k].dst].forEach((node, at) => row.cells[at].replaceChildren(link(node)));
    });
  }
}

byId("explore").hidden = false;
byId("rounds").hidden = !data.history.length;
if (data.history.length) chart("rounds", convergenceOptions);
document.addEventListener("click", (event) => {
  // The tables above the node change their length with the address, so wait for that.
  if (event.target.closest?.("table a")) setTimeout(() => byId("node").scrollIntoView());
});
window.addEventListener("hashchange", follow);
follow();
if (location.hash) byId(new URLSearchParams(location.hash.slice(1)).has("node") ? "explore" : "part").scrollIntoView();
