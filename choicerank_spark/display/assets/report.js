// The search and the charts of a fit's report. Excerpt in reports.py describes the data.
// Ids reach the page as textContent or as chart labels, never as HTML or as keys of an object.
"use strict";
(() => {
  const IN = "#c75b00", OUT = "#0072b2", INK = "#1d232a", FAINT = "#8a94a0";
  const MOST_MATCHES = 8, MOST_DRAWN = 10, MOST_MAPPED = 30, MOST_DOTS = 1500, MOST_LABELS = 15;
  const LEAST_WIDTH = 100, MAP_MARGIN = 30, LABEL_WIDTH = 130;
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  // A node is shown by its name, with its id if another has that name too.
  const names = [...data.ids], bearers = new Map();
  for (const [, name] of data.names) bearers.set(name, (bearers.get(name) ?? 0) + 1);
  for (const [id, name] of data.names) names[id] = bearers.get(name) > 1 ? `${name} (${names[id]})` : name;
  const edges = data.edges.map(([src, dst, count, share, low, high]) => (
    { src, dst, count, share, low, high }));
  const nodes = new Map(data.nodes.map(([id, arrivals, inDegree, departures, outDegree, y, x]) => [
    id,
    {
      id, y, x,
      sources: { end: "src", total: arrivals, degree: inDegree, edges: [] },
      targets: { end: "dst", total: departures, degree: outDegree, edges: [] },
    },
  ]));
  for (const edge of edges) {
    nodes.get(edge.dst)?.sources.edges.push(edge);
    nodes.get(edge.src)?.targets.edges.push(edge);
  }
  for (const side of [...nodes.values()].flatMap((node) => [node.sources, node.targets])) {
    side.edges = side.edges.sort((a, b) => b.count - a.count || b.share - a.share).slice(0, data.each);
  }

  const figure = (x) => x.toLocaleString(
    "en-US", x >= 9.95 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 2 });
  const percent = (x) => (Number.isFinite(x) ? `${(100 * x).toFixed(1)}%` : "");
  const plural = (count, noun) => `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
  const range = (edge) => `${figure(edge.low)} to ${figure(edge.high)}`;
  const sum = (some) => some.reduce((total, edge) => total + edge.count, 0);
  const describe = (edge) => `${names[edge.src]} → ${names[edge.dst]}: ${figure(edge.count)}`
    + (data.level ? ` (${range(edge)})` : "");

  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  // The address holds the chosen node, so that the back button retraces a path.
  const address = (id) => `#node-${id}`;
  const link = (id) => (nodes.has(id) ? element("a", { href: address(id) }, names[id]) : names[id]);

  function chart(id, options) {
    const drawn = echarts.init(byId(id), null, { renderer: "svg" });
    const tooltip = {
      confine: true,
      formatter: (item) => element("div", {}, item.data?.about ?? ""),
      extraCssText: "max-width:18rem;white-space:normal",
    };
    // A hidden frame has no width, at which the library fails.
    const draw = () => {
      if (byId(id).clientWidth < LEAST_WIDTH) return;
      drawn.resize();
      drawn.setOption({ animation: false, tooltip, ...options(drawn) }, true);
    };
    drawn.on("click", (item) => {
      if (nodes.has(item.data?.node)) location.hash = address(item.data.node);
    });
    new ResizeObserver(draw).observe(byId(id));
    return Object.assign(drawn, { draw });
  }

  // The search

  const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase()
    .replace(/[\s_]+/g, " ").trim();
  const index = [...nodes.keys()].map((id) => ({ id, text: plain(names[id]), code: plain(data.ids[id]) }));

  function search() {
    const typed = byId("search").value, wanted = plain(typed), words = wanted.split(" ");
    const rank = ({ id, text }) => (
      data.ids[id] === typed || names[id] === typed ? 0 : text === wanted ? 1 : text.startsWith(wanted) ? 2 : 3);
    const found = index.filter(
      ({ text, code }) => typed && words.every((word) => text.includes(word) || code.includes(word)));
    const shown = found.sort((a, b) => rank(a) - rank(b)).slice(0, MOST_MATCHES);
    const rest = found.length - shown.length;
    const note = rest ? `And ${plural(rest, "other")}.` : typed && !found.length
      ? "No node in this file has that in its name." : "";
    byId("matches").replaceChildren(
      ...shown.map(({ id }) => link(id)), note && element("p", { className: "aside" }, note));
  }

  function closeSearch() {
    byId("search").value = "";
    search();
  }

  byId("search").addEventListener("input", search);
  byId("search").addEventListener("keydown", (event) => {
    if (event.key === "Enter") byId("matches").querySelector("a")?.click();
  });
  byId("matches").addEventListener("click", (event) => {
    if (event.target.hash) setTimeout(closeSearch);
  });

  // One node

  let chosen = nodes.values().next().value;
  const drawnEdges = (side) => side.edges.slice(0, MOST_DRAWN).filter((edge) => edge.count > 0);

  const diagram = chart("diagram", (drawn) => {
    const middle = { name: "middle", depth: 1, about: names[chosen.id], itemStyle: { color: INK } };
    const bars = [{ ...middle, label: { show: false } }], links = [];
    for (const [side, color, depth] of [[chosen.sources, IN, 0], [chosen.targets, OUT, 2]]) {
      for (const edge of drawnEdges(side)) {
        const node = edge[side.end], name = `${side.end}-${node}`, about = describe(edge);
        const label = { position: depth ? "left" : "right", formatter: () => names[node] };
        bars.push({ name, node, about, depth, label, itemStyle: { color } });
        const [source, target] = depth ? ["middle", name] : [name, "middle"];
        links.push({ source, target, node, about, value: edge.count, lineStyle: { color } });
      }
    }
    if (!links.length) return {};
    return {
      series: {
        type: "sankey", data: bars, links, left: 0, right: 0, top: 10, bottom: 10,
        nodeWidth: 10, nodeGap: 12, layoutIterations: 0, draggable: false,
        lineStyle: { opacity: 0.22 },
        label: { color: INK, fontSize: 13, width: drawn.getWidth() / 2 - 26, overflow: "truncate" },
      },
    };
  });

  function sideTable(title, side) {
    const cells = (tag, [name, ...numbers]) => element(
      "tr", {}, element(tag, { className: "name" }, name),
      ...numbers.map((text) => element(tag, { className: "number" }, text)));
    const ranges = (text) => (data.level ? [text()] : []);
    const rows = side.edges.map((edge) => [
      link(edge[side.end]), figure(edge.count), ...ranges(() => range(edge)),
      percent((side.end === "dst" ? edge.share : null) ?? edge.count / side.total),
    ]);
    const more = side.degree - rows.length, rest = Math.max(side.total - sum(side.edges), 0);
    if (more) {
      rows.push([`(${figure(more)} more)`, figure(rest), ...ranges(() => ""), percent(rest / side.total)]);
    }
    const header = [title, data.amount, ...ranges(() => `${Math.round(100 * data.level)}% range`), "Share"];
    return element(
      "table", {}, element("thead", {}, cells("th", header)),
      element("tbody", {}, ...rows.map((row) => cells("td", row))));
  }

  function showNode() {
    const { sources, targets } = chosen;
    const told = (side, verb) => {
      const drawn = drawnEdges(side), part = percent(sum(drawn) / side.total);
      const cut = drawn.length && drawn.length < side.degree;
      return `${figure(side.total)} ${verb} on ${plural(side.degree, "edge")}`
        + (cut ? `; the ${drawn.length} drawn carry ${part}. ` : ". ");
    };
    byId("node").textContent = names[chosen.id];
    byId("about").textContent = told(sources, "arrive") + told(targets, "leave")
      + "Choose a source or a target to follow the traffic.";
    byId("sources").replaceChildren(sideTable("From", sources));
    byId("targets").replaceChildren(sideTable("To", targets));
    diagram.draw();
    if (data.parts) showParts();
  }

  // The same node across the parts of --by

  const MOST_BARS = 12, SERIES_COLORS = ["#0072b2", "#c75b00", "#009e73", "#cc79a7", "#e69f00"];
  for (const [edge, ...flat] of data.parts?.series ?? []) {
    edges[edge].byPart = new Map(flat.flatMap((x, k) => (k % 2 ? [] : [[x, flat[k + 1]]])));
  }
  const withSeries = new Set([...nodes.keys()].slice(0, data.parts?.nodes ?? 0));
  const seriesEdges = (side) => (withSeries.has(chosen.id) ? side.edges : [])
    .filter((edge) => edge.byPart?.size).slice(0, data.parts.each);

  // Times are lines from left to right. Other parts are bars, for those with the most traffic.
  function partOptions(side, title, drawn) {
    const { labels, times } = data.parts, some = seriesEdges(side);
    const total = (point) => some.reduce((all, edge) => all + (edge.byPart.get(point) ?? 0), 0);
    let points = Object.keys(labels).map(Number);
    if (!times) points = points.filter(total).sort((a, b) => total(b) - total(a)).slice(0, MOST_BARS);
    const label = (position) => labels[points[position]], width = drawn.getWidth();
    const parts = {
      type: "category", data: points.map((_, position) => position), inverse: !times, boundaryGap: !times,
      axisLabel: { formatter: label, hideOverlap: true, width: times ? 150 : width / 4, overflow: "truncate" },
    };
    const counts = { type: "value", splitNumber: 3, axisLabel: { formatter: figure } };
    const name = (position) => names[some[position][side.end]];
    return {
      color: SERIES_COLORS, title: { text: title, left: 0, top: 3, padding: 0, textStyle: { fontSize: 14 } },
      legend: {
        type: "scroll", left: 0, top: 22, formatter: name, textStyle: { width: LABEL_WIDTH, overflow: "truncate" },
      },
      grid: { left: 15, right: 15, top: 60, bottom: 26 },
      xAxis: times ? parts : counts, yAxis: times ? counts : parts,
      tooltip: {
        trigger: "axis", confine: true, extraCssText: "max-width:18rem;white-space:normal",
        formatter: (items) => element(
          "div", {}, element("b", {}, label(items[0].dataIndex)),
          ...items.map((item) => element("div", {}, `${name(item.seriesIndex)}: ${figure(item.value)}`))),
      },
      series: some.map((edge, position) => ({
        name: String(position), data: points.map((point) => edge.byPart.get(point) ?? 0),
        ...(times ? { type: "line", showSymbol: points.length <= 31, lineStyle: { width: 1.5 } }
          : { type: "bar", stack: "all", barMaxWidth: 28 }),
      })),
    };
  }

  const partCharts = (data.parts ? [["parts-in", "sources", "From"], ["parts-out", "targets", "To"]] : [])
    .map(([id, side, title]) => (
      { id, side, draw: chart(id, (drawn) => partOptions(chosen[side], title, drawn)).draw }));

  function showParts() {
    const { each, times, unit } = data.parts;
    byId("parts-about").textContent = withSeries.has(chosen.id)
      ? `The expected counts on up to ${each} of the busiest edges into ${names[chosen.id]}, and out of it`
        + (times ? "." : `, in up to ${MOST_BARS} parts where they are highest.`)
        + (unit ? ` Each point is the sum of ${unit === "day" ? "a day" : unit}.` : "")
      : `To stay small, this file has the parts of the busiest ${plural(withSeries.size, "node")} only. `
        + "The table edges_by has them all.";
    for (const { id, side, draw } of partCharts) {
      byId(id).hidden = !seriesEdges(chosen[side]).length;
      draw();
    }
  }

  // The map

  let mapped = null;  // a node, or null for the busiest edges
  let zoom = 1;
  const placed = [...nodes.values()].filter((node) => node.y !== undefined);
  const isPlaced = (id) => nodes.get(id)?.y !== undefined;

  // Equirectangular about the nodes' own middle, which also holds across the date line.
  function projection() {
    const radians = Math.PI / 180;
    const mean = (of) => placed.reduce((total, node) => total + of(node), 0) / placed.length;
    const middle = Math.atan2(
      mean((node) => Math.sin(node.x * radians)), mean((node) => Math.cos(node.x * radians))) / radians;
    const squeeze = Math.max(Math.cos(mean((node) => node.y) * radians), 0.1);
    return (node) => ({ x: ((node.x - middle + 900) % 360 - 180) * squeeze, y: -node.y });
  }

  // Choose the first labels that cover no other. The library's own test lets long ones collide.
  function apart(ids, point, pixels) {
    const half = (id) => Math.min(4 * names[id].length, LABEL_WIDTH / 2) + 2;
    const kept = [];
    for (const id of ids) {
      const isClear = (other) => pixels * Math.abs(point(id).y - point(other).y) > 18
        || pixels * Math.abs(point(id).x - point(other).x) > half(id) + half(other);
      if (kept.length < MOST_LABELS * zoom && kept.every(isClear)) kept.push(id);
    }
    return new Set(kept);
  }

  function mapOptions(drawn) {
    const project = projection();
    const wanted = mapped
      ? [mapped.sources, mapped.targets].flatMap((side) => side.edges.slice(0, MOST_MAPPED))
      : edges.slice(0, data.busiest);
    const lines = wanted.filter(
      (edge) => edge.count > 0 && edge.src !== edge.dst && isPlaced(edge.src) && isPlaced(edge.dst));
    const ends = new Set(lines.flatMap((edge) => [edge.src, edge.dst]));
    // The lines set the frame, so that one far or misplaced node does not shrink the rest.
    const points = placed.filter((node) => !ends.size || ends.has(node.id)).map(project);
    const [isAcross, isUp] = ["x", "y"].map((axis) => {
      const values = points.map((point) => point[axis]);
      const low = Math.min(...values), high = Math.max(...values), margin = (high - low) / 10;
      return (point) => point[axis] >= low - margin && point[axis] <= high + margin;
    });
    const dots = placed.filter((node, rank) => (
      ends.has(node.id) || (rank < MOST_DOTS && isAcross(project(node)) && isUp(project(node)))));
    const traffic = (node) => node.sources.total + node.targets.total;
    const most = Math.max(...dots.map(traffic)) || 1, widest = Math.max(...lines.map((x) => x.count));
    const span = (axis) => {
      const values = dots.map((node) => project(node)[axis]);
      return Math.max(...values) - Math.min(...values);
    };
    const room = [drawn.getWidth(), drawn.getHeight()].map((x) => x - 2 * MAP_MARGIN);
    const pixels = zoom * Math.min(room[0] / span("x"), room[1] / span("y"));
    const byRank = [...new Set([...(ends.has(mapped?.id) ? [mapped.id] : []), ...ends])];
    const labelled = apart(byRank, (id) => project(nodes.get(id)), pixels);
    const size = Math.min(drawn.getWidth() / 700, 1) ** 0.5;
    const dotSize = size * Math.min(12, Math.max(90 / Math.sqrt(dots.length), 4) * Math.sqrt(zoom));
    const left = wanted.length - lines.length;
    byId("legend").textContent = (mapped
      ? `The busiest ${plural(lines.length, "edge")} of ${names[mapped.id]}: orange in, blue out. `
      : `The busiest ${plural(lines.length, "edge")}. Choose a node to see its own. `)
      + "Width shows traffic, and north is up."
      + (left ? ` Not drawn: ${plural(left, "edge")} that loop, are empty or lack a place.` : "");
    byId("everywhere").disabled = !mapped;
    byId("further").disabled = zoom === 1;
    // The library rounds both the arrows' ends and the scale, so points must be neither close
    // together, as degrees are, nor far from 0.
    const unit = 1000 / (Math.max(span("x"), span("y")) || 1), origin = project(dots[0]);
    const point = ({ x, y }) => ({ x: unit * (x - origin.x), y: unit * (y - origin.y) });
    return {
      series: {
        type: "graph", layout: "none", preserveAspect: true,
        left: MAP_MARGIN, right: MAP_MARGIN, top: MAP_MARGIN, bottom: MAP_MARGIN,
        // Until it is zoomed, a finger on the map scrolls the page.
        zoom, center: zoom > 1 ? drawn.getOption()?.series[0]?.center : null,
        roam: zoom > 1 && "move", nodeScaleRatio: 0,
        edgeSymbol: ["none", "arrow"],
        label: {
          position: "top", color: INK, width: LABEL_WIDTH, overflow: "truncate",
          textBorderColor: "#fff", textBorderWidth: 3, formatter: (item) => names[item.data.node],
        },
        data: dots.map((node) => ({
          ...point(project(node)), name: `n${node.id}`, node: node.id,
          about: `${names[node.id]}: ${figure(node.sources.total)} in, ${figure(node.targets.total)} out`,
          symbolSize: (ends.has(node.id) ? 4 : 2) + dotSize * Math.sqrt(traffic(node) / most),
          itemStyle: { color: ends.has(node.id) ? INK : "#c5ccd4" },
          label: { show: labelled.has(node.id) },
        })),
        links: lines.reverse().map((edge) => {
          const width = size * (0.4 + 5 * edge.count / widest);
          const color = edge.dst === mapped?.id ? IN : OUT;
          return {
            source: `n${edge.src}`, target: `n${edge.dst}`, about: describe(edge),
            symbolSize: [0, 3 + 1.5 * width], lineStyle: { width, color, opacity: 0.45, curveness: 0.15 },
          };
        }),
      },
    };
  }

  const map = byId("map") && chart("map", mapOptions);
  function showMap(node, scale) {
    [mapped, zoom] = [node, scale];
    map?.draw();
  }
  if (map) {
    map.on("click", (item) => item.data?.node === chosen.id && showMap(chosen, 1));
    byId("everywhere").addEventListener("click", () => showMap(null, 1));
    byId("closer").addEventListener("click", () => showMap(mapped, Math.min(2 * zoom, 64)));
    byId("further").addEventListener("click", () => showMap(mapped, zoom / 2));
  }

  // Convergence

  if (byId("rounds")) {
    const curve = (name, column, color) => ({
      type: "line", name, color, symbolSize: 5, data: data.history.map((row) => [row[0], row[column]]),
    });
    const tolerance = {
      symbol: "none", silent: true, precision: -1, lineStyle: { color: FAINT }, data: [{ yAxis: data.tolerance }],
      label: { formatter: "Tolerance", position: "insideStartTop" },
    };
    chart("rounds", () => ({
      tooltip: { show: false }, legend: { top: 0 }, grid: { left: 50, right: 15, top: 35, bottom: 45 },
      xAxis: { name: "Round", nameLocation: "middle", nameGap: 28, minInterval: 1, axisLine: { onZero: false } },
      yAxis: { type: "log", axisLabel: { formatter: (x) => x.toExponential(0) } },
      series: [{ ...curve("L1 change", 1, OUT), markLine: tolerance }, curve("Residual", 2, IN)],
    }));
  }

  // The two tables of the busiest edges are in the HTML, for viewers that run no scripts.
  for (const body of document.querySelectorAll("#answer tbody, #busiest tbody")) {
    [...body.rows].forEach((row, k) => {
      row.cells[0].replaceChildren(link(edges[k].src));
      row.cells[1].replaceChildren(link(edges[k].dst));
    });
  }

  function follow() {
    const asked = nodes.get(Number(/^#node-(\d+)$/.exec(location.hash)?.[1]));
    chosen = asked ?? nodes.values().next().value;
    showNode();
    showMap(asked ?? null, 1);
  }

  document.addEventListener("click", (event) => {
    if (event.target.closest?.("table a")) byId("node").scrollIntoView();
  });
  window.addEventListener("hashchange", follow);
  follow();
})();
