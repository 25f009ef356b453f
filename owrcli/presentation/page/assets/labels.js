// The names on a map. Each takes the first free place around its point, so that none collide.
const LABEL_HEIGHT_PX = 15;
const MARKER_PX = 12;
// The places that are tried lie on this many rings around the point, in these directions.
const LABEL_RINGS = 5;
const LABEL_DIRECTIONS = [[0, -1], [0, 1], [1, 0], [-1, 0], [1, -1], [-1, -1], [1, 1], [-1, 1]];
const ruler = Object.assign(document.createElement("canvas").getContext("2d"), { font: "12px system-ui, sans-serif" });

function anchorNames() {
  if (!anchors || anchors.ids.length > MOST_LABELS) return [];
  return anchors.ids.map((id, n) => ({ name: id, x: anchors.at[0][n], y: anchors.at[1][n] }));
}

const overlap = (a, b) => Math.abs(a.x - b.x) < (a.width + b.width) / 2 && Math.abs(a.y - b.y) < (a.height + b.height) / 2;

// Return an annotation for each name that is in view. One that lies far from its point gets a line to it.
function placedLabels(chart, names) {
  const { xaxis, yaxis } = chart._fullLayout;
  const spots = names
    .map((one) => ({ ...one, px: xaxis.l2p(one.x), py: yaxis.l2p(one.y) }))
    .filter(({ px, py }) => px >= 0 && px <= xaxis._length && py >= 0 && py <= yaxis._length);
  const taken = spots.map(({ px, py }) => ({ x: px, y: py, width: MARKER_PX, height: MARKER_PX }));
  const isInView = (box) => box.x > box.width / 2 - 20 && box.x < xaxis._length - box.width / 2 + 10 && box.y > -4 && box.y < yaxis._length;
  return spots.flatMap(({ name, x, y, px, py, color }) => {
    const size = { width: ruler.measureText(cut(name)).width + 4, height: LABEL_HEIGHT_PX };
    for (let ring = 0; ring < LABEL_RINGS; ring++) {
      for (const [right, down] of LABEL_DIRECTIONS) {
        const reach = MARKER_PX / 2 + 1 + ring * (LABEL_HEIGHT_PX + 1);
        const [ax, ay] = [right * (reach + size.width / 2), down * (reach + size.height / 2)];
        const box = { x: px + ax, y: py + ay, ...size };
        if (!isInView(box) || taken.some((other) => overlap(box, other))) continue;
        taken.push(box);
        const arrowcolor = ring ? "#586573" : "rgba(0,0,0,0)";
        return [{ x, y, ax, ay, text: short(name), font: { color }, arrowhead: 0, arrowwidth: 0.7, arrowcolor, bgcolor: "rgba(255,255,255,0.85)", borderpad: 0 }];
      }
    }
    return [];
  });
}

// Put names on a map that has been drawn, and lay them out again whenever it is zoomed.
function label(id, names) {
  const chart = byId(id);
  const layOut = () => Plotly.relayout(chart, { annotations: placedLabels(chart, names) });
  chart.removeAllListeners("plotly_relayout");
  chart.on("plotly_relayout", (change) => "annotations" in change || layOut());
  layOut();
}
