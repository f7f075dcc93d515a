// The map, of the loads on the links, of the busiest edges, or of the chosen node's.
const MOST_MAPPED = 300, MOST_AT_NODE = 30, MOST_DOTS = 1500, MOST_LABELS = 15, MOST_ZOOM = 64;
const MAP_MARGIN = 30, LABEL_WIDTH = 130;
const mapped = { layer: "edges", zoom: 1, isMoved: false };  // a layer is "loads", "edges" or "node"

// Equirectangular about the nodes' own middle, which also holds across the date line.
function projected(places) {
  const radians = Math.PI / 180, mean = (of) => places.reduce((total, x) => total + of(x), 0) / places.length;
  const middle = Math.atan2(mean((x) => Math.sin(x[2] * radians)), mean((x) => Math.cos(x[2] * radians))) / radians;
  const squeeze = Math.max(Math.cos(mean((x) => x[1]) * radians), 0.1);
  return new Map(places.map(([node, north, east]) => (
    [node, { x: ((east - middle + 900) % 360 - 180) * squeeze, y: -north }])));
}
const places = projected(data.places);

function extent(nodes, axis) {
  const values = [...nodes].map((node) => places.get(node)[axis]);
  return [Math.min(...values), Math.max(...values)];
}

// The lines set the frame, so that one far or misplaced node does not shrink the rest.
function dotsAround(ends) {
  const [isAcross, isUp] = ["x", "y"].map((axis) => {
    const [low, high] = extent(ends.size ? ends : places.keys(), axis), margin = (high - low) / 10;
    return (node) => places.get(node)[axis] >= low - margin && places.get(node)[axis] <= high + margin;
  });
  return [...places.keys()].filter((node, rank) => ends.has(node) || (rank < MOST_DOTS && isAcross(node) && isUp(node)));
}

// Choose the first labels that cover no other. The library's own test lets long ones collide.
function apart(nodes, pixels) {
  const half = (node) => Math.min(widthOf(names[node]), LABEL_WIDTH) / 2 + 4, kept = [];
  for (const node of nodes) {
    const gap = (other, axis) => pixels * Math.abs(places.get(node)[axis] - places.get(other)[axis]);
    const isClear = (other) => gap(other, "y") > 18 || gap(other, "x") > half(node) + half(other);
    if (kept.length < MOST_LABELS * mapped.zoom && kept.every(isClear)) kept.push(node);
  }
  return new Set(kept);
}

function mapLines() {
  const { links, edges, label, nodes } = state.flows, { sources, targets } = chosen();
  const wanted = {
    loads: links, edges: [...edges].sort(busiestFirst).slice(0, MOST_MAPPED),
    node: [sources, targets].flatMap((side) => side.edges.slice(0, MOST_AT_NODE)),
  }[mapped.layer];
  const lines = wanted.filter((x) => x.count > 0 && x.src !== x.dst && places.has(x.src) && places.has(x.dst));
  const scope = label && (mapped.layer !== "node" || nodes !== whole.nodes) ? `, for ${label}` : "";
  const busiest = `The busiest ${plural(lines.length, nouns.edge)}`, left = wanted.length - lines.length;
  byId("legend").textContent = {
    loads: `The riders on ${plural(lines.length, "link")}${scope}, each direction by itself.`,
    edges: `${busiest}${scope}. Choose a ${nouns.node} to see its own.`,
    node: `${busiest} of ${names[state.node]}${scope}: orange in, blue out.`,
  }[mapped.layer] + " Width shows traffic, and north is up."
    + (left ? ` Not drawn: ${figure(left)} that loop, are empty or lack coordinates.` : "");
  return lines;
}

function mapOptions(drawn) {
  const { layer, zoom, isMoved } = mapped, lines = mapLines(), focus = layer === "node" ? state.node : null;
  const ends = new Set([...(places.has(focus) ? [focus] : []), ...lines.flatMap((x) => [x.src, x.dst])]);
  const dots = dotsAround(lines.length ? ends : new Set()), nodes = state.flows.nodes;
  // The file may have a node's place and not its traffic.
  const totals = (node) => (nodes.has(node) ? [nodes.get(node).sources.total, nodes.get(node).targets.total] : []);
  const traffic = (node) => totals(node).reduce((a, b) => a + b, 0);
  const most = Math.max(...dots.map(traffic)) || 1, widest = Math.max(...lines.map((x) => x.count));
  const [across, up] = ["x", "y"].map((axis) => extent(dots, axis)).map(([low, high]) => high - low);
  // The labels at the sides need room, which a phone lacks.
  const side = Math.min(LABEL_WIDTH, Math.max(0, ...[...ends].map((node) => widthOf(names[node])))) / 2 + 6;
  const pixels = zoom * Math.min((drawn.getWidth() - 2 * side) / across, (drawn.getHeight() - 2 * MAP_MARGIN) / up);
  const labelled = apart(ends, pixels), size = Math.min(drawn.getWidth() / 700, 1) ** 0.5;
  const dotSize = size * Math.min(12, Math.max(90 / Math.sqrt(dots.length), 4) * Math.sqrt(zoom));
  // The library rounds both the arrows' ends and the scale, so points must be neither close
  // together, as degrees are, nor far from 0.
  const unit = 1000 / (Math.max(across, up) || 1), origin = places.get(dots[0]);
  const point = (node) => ({ x: unit * (places.get(node).x - origin.x), y: unit * (places.get(node).y - origin.y) });
  const center = places.has(focus) && !isMoved ? Object.values(point(focus)) : drawn.getOption()?.series?.[0]?.center;
  return {
    series: {
      type: "graph", layout: "none", preserveAspect: true,
      left: side, right: side, top: MAP_MARGIN, bottom: MAP_MARGIN,
      // Until it is zoomed, a finger on the map scrolls the page.
      zoom, center: zoom > 1 ? center : null, roam: zoom > 1 && "move",
      nodeScaleRatio: 1e-9,  // so that the dots keep their size; the library takes 0 for 1
      edgeSymbol: ["none", "arrow"],
      label: {
        position: "top", color: INK, textBorderColor: "#fff", textBorderWidth: 3,
        formatter: (item) => fitted(names[item.data.node], LABEL_WIDTH),
      },
      data: dots.map((node) => ({
        ...point(node), name: `n${node}`, node,
        about: [names[node], ...totals(node).map((x, k) => `${figure(x)} ${k ? "out" : "in"}`)].join(", "),
        symbolSize: (ends.has(node) ? 4 : 2) + dotSize * Math.sqrt(traffic(node) / most),
        itemStyle: { color: ends.has(node) ? INK : "#c5ccd4" },
        label: { show: labelled.has(node) },
      })),
      links: lines.reverse().map((edge) => {
        const width = size * (0.4 + (layer === "loads" ? 9 : 5) * edge.count / widest);
        return {
          source: `n${edge.src}`, target: `n${edge.dst}`, about: describe(edge), symbolSize: [0, 3 + 1.5 * width],
          lineStyle: { width, color: edge.dst === focus ? IN : OUT, opacity: 0.45, curveness: 0.15 },
        };
      }),
    },
  };
}

const map = places.size > 1 ? chart("map", mapOptions) : null;

function showMap(layer, zoom = 1) {
  if (!map) return;
  Object.assign(mapped, { layer, zoom, isMoved: mapped.isMoved && zoom > 1 });
  byId("places").hidden = false;
  byId("on-links").hidden = !state.flows.links.length;
  byId("on-links").disabled = layer === "loads";
  byId("everywhere").disabled = layer === "edges";
  byId("further").disabled = zoom === 1;
  map.draw();
}

map?.on("click", (item) => item.data?.node === state.node && showMap("node"));
map?.on("graphroam", () => { mapped.isMoved = true; });
byId("on-links").addEventListener("click", () => showMap("loads"));
byId("everywhere").addEventListener("click", () => showMap("edges"));
byId("closer").addEventListener("click", () => showMap(mapped.layer, Math.min(2 * mapped.zoom, MOST_ZOOM)));
byId("further").addEventListener("click", () => showMap(mapped.layer, mapped.zoom / 2));

