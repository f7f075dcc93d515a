// One node: its counts, a diagram, and the tables of its sources and targets.
const MOST_DRAWN = 10;
const visits = new Map(data.visits.map(([node, ...counts]) => [node, counts]));
const chosen = () => state.flows.nodes.get(state.node);
const drawnEdges = (side) => side.edges.slice(0, MOST_DRAWN).filter((edge) => edge.count > 0);

const diagram = chart("diagram", (drawn) => {
  const middle = { name: "middle", depth: 1, about: names[state.node], itemStyle: { color: INK } };
  const bars = [{ ...middle, label: { show: false } }], links = [];
  for (const [side, color, depth] of [[chosen().sources, IN, 0], [chosen().targets, OUT, 2]]) {
    for (const edge of drawnEdges(side)) {
      const node = edge[side.end], name = `${side.end}-${node}`, about = describe(edge);
      const formatter = () => fitted(names[node], drawn.getWidth() / 2 - 26);
      bars.push({ name, node, about, depth, label: { position: depth ? "left" : "right", formatter }, itemStyle: { color } });
      const [source, target] = depth ? ["middle", name] : [name, "middle"];
      links.push({ source, target, node, about, value: edge.count, lineStyle: { color } });
    }
  }
  if (!links.length) return {};
  return {
    series: {
      type: "sankey", data: bars, links, left: 0, right: 0, top: 10, bottom: 10,
      nodeWidth: 10, nodeGap: 12, layoutIterations: 0, draggable: false,
      lineStyle: { opacity: 0.22 }, label: { color: INK },
    },
  };
});

function sideTable(title, side) {
  const hasRanges = data.level && state.flows.nodes === whole.nodes;
  const ranges = (text) => (hasRanges ? [text()] : []);
  // A source with no departures still has its probabilities.
  const share = (edge) => (side.end === "dst" && edge.share != null ? percent(edge.share) : shareOf(edge.count, side.total));
  const rows = side.edges.map((edge) => [link(edge[side.end]), figure(edge.count), ...ranges(() => range(edge)), share(edge)]);
  const more = side.degree - rows.length, rest = Math.max(side.total - sum(side.edges), 0);
  if (more) rows.push([`(${figure(more)} more)`, figure(rest), ...ranges(() => ""), shareOf(rest, side.total)]);
  return table([title, data.amount, ...ranges(() => rangeHeading), "Share"], rows, 1);
}

function aboutVisits() {
  const [views, entries, exits] = (state.flows.nodes === whole.nodes && visits.get(state.node)) || [];
  const ends = [[entries, "began"], [exits, "ended"]].filter(([count]) => count != null)
    .map(([count, verb]) => `${figure(count)} ${verb} a visit`);
  return ends.length ? `Of its ${plural(views, "view")}, ${ends.join(" and ")}. ` : "";
}

function showNode() {
  const { sources, targets } = chosen(), { label, nodes } = state.flows;
  const told = (side, verb) => {
    const drawn = drawnEdges(side), isCut = drawn.length && drawn.length < side.degree;
    return `${figure(side.total)} ${verb} on ${plural(side.degree, nouns.edge)}`
      + (isCut ? `; the ${drawn.length} drawn carry ${shareOf(sum(drawn), side.total)}. ` : ". ");
  };
  const scope = !label ? "" : nodes === whole.nodes ? "These figures are for all parts together. " : `For ${label}: `;
  byId("node").textContent = names[state.node];
  byId("about").textContent = scope + aboutVisits() + told(sources, "arrive") + told(targets, "leave");
  for (const [id, title, side] of [["sources", "From", sources], ["targets", "To", targets]]) {
    byId(id).replaceChildren(sideTable(title, side));
    byId(id).scrollTo(0, 0);
  }
  diagram.draw();
}

