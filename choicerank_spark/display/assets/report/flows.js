// The flows of the whole result, and those of the parts that the reader has picked.
const sum = (flows) => flows.reduce((total, flow) => total + flow.count, 0);
const busiestFirst = (a, b) => b.count - a.count || b.share - a.share;
const asFlow = ([src, dst, count, share, low, high]) => ({ src, dst, count, share, low, high });

// Give each node its `sources` and its `targets`: their edges, and the total and number of them all.
function nodesOf(edges, each) {
  const nodes = new Map(data.nodes.map(([id]) => (
    [id, { sources: { end: "src", edges: [] }, targets: { end: "dst", edges: [] } }])));
  for (const edge of [...edges].sort(busiestFirst)) {
    nodes.get(edge.dst)?.sources.edges.push(edge);
    nodes.get(edge.src)?.targets.edges.push(edge);
  }
  for (const side of [...nodes.values()].flatMap((node) => [node.sources, node.targets])) {
    Object.assign(side, { total: sum(side.edges), degree: side.edges.length, edges: side.edges.slice(0, each) });
  }
  return nodes;
}

const allEdges = data.edges.map(asFlow);
const whole = {
  label: "", nodes: nodesOf(allEdges, data.each), size: data.sizes.edges,
  edges: data.isOneRoute ? allEdges : allEdges.slice(0, data.busiest),
  links: data.links.map(asFlow), isRoute: data.isOneRoute && data.links.length === data.sizes.links,
};
for (const [id, arrivals, inDegree, departures, outDegree] of data.nodes) {
  Object.assign(whole.nodes.get(id).sources, { total: arrivals, degree: inDegree });
  Object.assign(whole.nodes.get(id).targets, { total: departures, degree: outDegree });
}

const parts = data.parts.map(([key, traffic, size, edges, links]) => (
  { key, traffic, size, edges: edges.map(asFlow), links: links.map(asFlow) }));
// Only then can parts be added up, or a node be looked up within one.
const hasEveryRow = data.has_every_row;

function summed(flows, keyOf) {
  const sums = new Map();
  for (const flow of flows) {
    const key = keyOf(flow);
    sums.set(key, { src: flow.src, dst: flow.dst, count: flow.count + (sums.get(key)?.count ?? 0) });
  }
  return [...sums.values()];
}

// `picked` has a text for each key, or null for all its values.
const matching = (picked) => parts.filter(({ key }) => key.every((x, k) => (picked[k] ?? x) === x));

function flowsOf(picked) {
  const some = matching(picked), pair = (flow) => `${flow.src} ${flow.dst}`;
  const isRoute = data.areRoutes && new Set(some.map((x) => x.links.map(pair).join())).size === 1;
  if (picked.every((x) => x === null)) {
    return isRoute && hasEveryRow ? { ...whole, isRoute, edges: allEdges, links: alongRoute(some) } : whole;
  }
  const edges = summed(some.flatMap((x) => x.edges), pair).sort(busiestFirst);
  const keys = data.by.names.flatMap((name, k) => (picked[k] === null ? [] : [`${name} ${picked[k]}`]));
  return {
    label: keys.join(", "), isRoute, edges, size: hasEveryRow ? edges.length : some[0].size,
    traffic: some.reduce((total, part) => total + part.traffic, 0),
    nodes: hasEveryRow ? nodesOf(edges, 100) : whole.nodes,
    links: isRoute ? alongRoute(some) : summed(some.flatMap((x) => x.links), pair).sort(busiestFirst),
  };
}

// A loop may run along one link twice, so a route's links are added up by their position.
function alongRoute(some) {
  return summed(some.flatMap((x) => x.links.map((link, at) => ({ ...link, at }))), (link) => link.at);
}

// What the reader looks at. The address holds it, by ids and keys, so that the back button retraces
// a path, and a link still holds after another fit.
const state = { picked: data.by?.names.map(() => null) ?? [], flows: whole, node: data.nodes[0][0], isAsked: false };

function address(node = state.isAsked ? state.node : null, picked = state.picked) {
  const keys = picked.flatMap((x, k) => (x === null ? [] : [[`by.${data.by.names[k]}`, x]]));
  return `#${new URLSearchParams([...(node === null ? [] : [["node", data.ids[node]]]), ...keys])}`;
}

const link = (node) => (whole.nodes.has(node) ? element("a", { href: address(node) }, names[node]) : names[node]);

