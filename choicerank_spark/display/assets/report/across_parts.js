// The chosen node's busiest edges across the parts of --by: lines over time, or else bars.
const MOST_BARS = 24, SERIES_COLORS = ["#0072b2", "#c75b00", "#009e73", "#cc79a7", "#e69f00"];
const partLabels = new Map(data.labels);
const withSeries = new Set(data.nodes.slice(0, data.nodes_with_series).map(([node]) => node));
for (const [edge, ...flat] of data.series) {
  allEdges[edge].byPart = new Map(flat.flatMap((x, k) => (k % 2 ? [] : [[x, flat[k + 1]]])));
}

const seriesEdges = (side) => (withSeries.has(state.node) ? whole.nodes.get(state.node)[side].edges : [])
  .filter((edge) => edge.byPart?.size).slice(0, data.by.each);

// A line has every point, also those with no data. Bars are for the parts with the most traffic.
function pointsOf(edges) {
  const points = [...partLabels.keys()];
  if (data.by.areTimes) return [...Array(Math.max(...points) + 1).keys()];
  const total = (point) => edges.reduce((all, edge) => all + (edge.byPart.get(point) ?? 0), 0);
  return points.filter(total).sort((a, b) => total(b) - total(a)).slice(0, MOST_BARS).sort((a, b) => a - b);
}

function acrossOptions(side, end, drawn) {
  const { areTimes } = data.by, edges = seriesEdges(side), points = pointsOf(edges);
  const label = (position) => partLabels.get(points[position]) ?? "";
  const count = (edge, point) => edge.byPart.get(point) ?? (partLabels.has(point) ? 0 : null);
  const across = {
    type: "category", data: [...points.keys()], inverse: !areTimes, boundaryGap: !areTimes,
    axisLabel: {
      formatter: (position) => fitted(label(position), areTimes ? 150 : drawn.getWidth() / 3),
      ...(areTimes ? { hideOverlap: true } : { interval: 0 }),
    },
  };
  const counts = { type: "value", splitNumber: 3, axisLabel: { hideOverlap: true } };
  const style = (edge) => (areTimes ? {
    type: "line", lineStyle: { width: 1.5 }, showAllSymbol: true,
    // A point between two gaps has no line, so it needs a dot.
    symbolSize: (_, { dataIndex: at }) => (
      points.length <= 31 || (count(edge, at - 1) === null && count(edge, at + 1) === null) ? 4 : 0),
  } : { type: "bar", stack: "all", barMaxWidth: 28 });
  const tell = (items) => element(
    "div", {}, element("b", {}, label(items[0].dataIndex) || "No data"),
    ...items.filter((item) => item.value != null).map(
      (item) => element("div", {}, `${names[edges[item.seriesIndex][end]]}: ${figure(item.value)}`)));
  return {
    color: SERIES_COLORS, grid: { left: 15, right: 15, top: 10, bottom: 26 },
    xAxis: areTimes ? across : counts, yAxis: areTimes ? counts : across,
    tooltip: { ...TOOLTIP, trigger: "axis", formatter: tell },
    series: edges.map((edge) => ({ data: points.map((point) => count(edge, point)), ...style(edge) })),
  };
}

const acrossCharts = (data.by ? [["parts-in", "sources", "src", "From"], ["parts-out", "targets", "dst", "To"]] : [])
  .map(([id, side, end, title]) => ({ id, side, end, title, draw: chart(id, (x) => acrossOptions(side, end, x)).draw }));

function showAcrossParts() {
  const { names: keys, each, areTimes, mostInPoint, count } = data.by;
  byId("parts").hidden = false;
  byId("parts-title").textContent = `The same ${nouns.node} by ${keys.join(", ")}`;
  byId("parts-about").textContent = withSeries.has(state.node)
    ? `The ${nouns.trip}s on up to ${each} of the busiest ${nouns.edge}s into ${names[state.node]}, and out of it`
      + (areTimes || count <= MOST_BARS ? "." : `, in up to ${MOST_BARS} parts where they are highest.`)
      + (mostInPoint > 1 ? ` Each point is the mean of up to ${plural(mostInPoint, "part")}, from the time that it names.` : "")
    : `To stay small, this file has these charts for the busiest ${plural(withSeries.size, nouns.node)} only.`;
  for (const { id, side, end, title, draw } of acrossCharts) {
    const edges = seriesEdges(side);
    byId(id).hidden = byId(`${id}-legend`).hidden = !edges.length;
    byId(id).style.height = areTimes ? "" : `${3 + 1.5 * pointsOf(edges).length}rem`;
    byId(`${id}-legend`).replaceChildren(element("b", {}, title), ...edges.map(
      (edge, k) => element("span", { style: `--color:${SERIES_COLORS[k]}` }, names[edge[end]])));
    draw();
  }
}

