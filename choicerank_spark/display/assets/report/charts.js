// What all charts share.
const IN = "#c75b00", OUT = "#0072b2", INK = "#1d232a", FAINT = "#8a94a0";
const FONT_SIZE = 12, LEAST_WIDTH = 100;
const TOOLTIP = { confine: true, extraCssText: "max-width:18rem;white-space:normal" };

const ruler = Object.assign(document.createElement("canvas").getContext("2d"), { font: `${FONT_SIZE}px sans-serif` });
const widthOf = (text) => ruler.measureText(text).width;

// Cut a label's middle out until it fits, since URLs differ at their ends.
function fitted(text, width) {
  const letters = [...text];
  let shown = text;
  for (let half = letters.length >> 1; half > 0 && widthOf(shown) > width; half--) {
    shown = `${letters.slice(0, half).join("")}…${letters.slice(-half).join("")}`;
  }
  return shown;
}

function chart(id, options) {
  const drawn = echarts.init(byId(id), null, { renderer: "svg" });
  const tooltip = { ...TOOLTIP, formatter: (item) => element("div", {}, item.data?.about ?? "") };
  const textStyle = { fontFamily: "sans-serif", fontSize: FONT_SIZE };
  const draw = () => {
    // A hidden frame has no width, at which the library fails.
    if (byId(id).clientWidth < LEAST_WIDTH) return;
    drawn.resize();
    drawn.setOption({ animation: false, tooltip, textStyle, ...options(drawn) }, true);
    // No script runs while a printout is laid out, so the picture must be able to scale itself.
    byId(id).querySelector("svg").setAttribute("viewBox", `0 0 ${drawn.getWidth()} ${drawn.getHeight()}`);
  };
  drawn.on("click", (item) => {
    if (whole.nodes.has(item.data?.node)) location.hash = address(item.data.node);
  });
  new ResizeObserver(draw).observe(byId(id));
  return Object.assign(drawn, { draw });
}

function convergenceOptions() {
  const curve = (name, column, color) => ({
    type: "line", name, color, symbolSize: 5, data: data.history.map((row) => [row[0], row[column]]),
  });
  const tolerance = {
    symbol: "none", silent: true, precision: -1, lineStyle: { color: FAINT }, data: [{ yAxis: data.tolerance }],
    label: { formatter: "Tolerance", position: "insideStartTop" },
  };
  return {
    tooltip: { show: false }, legend: { top: 0 }, grid: { left: 50, right: 15, top: 35, bottom: 45 },
    xAxis: { name: "Round", nameLocation: "middle", nameGap: 28, minInterval: 1, axisLine: { onZero: false } },
    yAxis: { type: "log", axisLabel: { formatter: (x) => x.toExponential(0) } },
    series: [{ ...curve("Change (L1)", 1, OUT), markLine: tolerance }, curve("Mismatch (residual)", 2, IN)],
  };
}

