// Each anchor's residuals, and the links between anchors.
// A colour scale reaches at least this far, so that a clean site is all blue.
const LEAST_SCALE_M = 0.5;
const { residuals, links } = data;

const longScale = (values) => ({
  zmin: 0, zmax: unit.scale * Math.max(LEAST_SCALE_M, quantile(values, 0.99) || 0),
  colorscale: SCALE, colorbar: colourBar(`reads long by (${unit.name})`), hoverongaps: false,
});

function drawResiduals() {
  const all = residuals.anchors;
  const scale = longScale(all.flatMap((one) => one.overTime));
  const strips = {
    type: "heatmap", x: residuals.times, z: all.map((one) => scaled(one.overTime, unit.scale)), ygap: 2, ...scale,
    hovertemplate: `%{z:.3~r} ${unit.name}<extra></extra>`,
  };
  const names = { tickvals: [...all.keys()], ticktext: all.map((one) => short(one.name)) };
  draw("strips", [strips], {
    title: heading("Mean residual of each anchor"),
    xaxis: timeAxis({ showgrid: false }),
    yaxis: axis("", { ...names, autorange: "reversed", showgrid: false }),
    height: Math.max(90 + 20 * all.length, 220),
  });
  byId("strips-note").textContent =
    (all.length < residuals.of ? `These are the ${all.length} that findings name or that read longest, of ${residuals.of} anchors. ` : "") +
    "White means that the anchor was not heard, or the tag had no position.";

  const one = all[byId("anchor").selectedIndex];
  // Wild values are drawn at the edge, so that they do not flatten the rest.
  const high = Math.max(LEAST_SCALE_M, quantile(one.residual, 0.99) || 0);
  const clipped = (value) => Math.min(Math.max(value, -LEAST_SCALE_M), high);
  const dots = [["used", GOOD, "circle"], ["left out", BAD, "x"]].map(([name, color, symbol], blocked) => {
    const rows = [...one.time.keys()].filter((n) => one.blocked[n] === blocked);
    const y = scaled(rows.map((n) => clipped(one.residual[n])), unit.scale);
    return { name, mode: "markers", x: rows.map((n) => one.time[n]), y, marker: { size: 4 + blocked, color, symbol } };
  });
  const z = one.overFloor.map((row) => scaled(row, unit.scale));
  const floor = { type: "heatmap", x: residuals.x, y: residuals.y, z, ...scale, hovertemplate: `%{z:.3~r} ${unit.name}<extra></extra>` };
  const [x, y] = [0, 1].map((n) => [anchors.at[n][one.number]]);
  const ring = { name: short(one.name), x, y, mode: "markers", cliponaxis: false, hoverinfo: "skip", marker: { symbol: "circle-open", size: 22, color: "#111" } };
  const traces = [floor, anchorTrace(), ring];
  const height = mapHeight("reads-long", traces, 460);
  draw("reads-long", traces, { ...floorLayout(0.3, "above"), height, showlegend: true });
  label("reads-long", anchorNames());
  draw("dots", dots, {
    xaxis: timeAxis(), shapes: shading(), yaxis: axis(`residual (${unit.name}); wild ones at the edge`), height: isNarrow() ? 260 : height, showlegend: true,
  });
}

function saveResiduals() {
  // A spreadsheet would run a name that begins like a formula.
  const cell = (name) => `"${name.replace(/^[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
  const rows = residuals.anchors.flatMap((one) =>
    one.overTime.flatMap((mean, n) => (known(mean) ? [`${cell(one.name)},${residuals.times[n]},${mean}\n`] : [])));
  const href = URL.createObjectURL(new Blob(["anchor,seconds,mean_residual_m\n", ...rows], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "residuals.csv" }).click();
}

function drawLinks() {
  byId("between").hidden = !links?.links.length;
  if (byId("between").hidden) return;
  const kinds = [
    ["sound", GOOD, 1, (link) => link.faults.length === 0 && known(link.excess)],
    ["heard one way only", UNKNOWN, 1, (link) => link.faults.length === 0],
    ["reads long or short", BAD, 3, (link) => link.faults.some((fault) => ["long", "short"].includes(fault))],
    ["unsteady or lossy", goodToBad[3], 2, () => true],
  ];
  const traces = kinds.flatMap((kind) => {
    const [name, color, width] = kind;
    const own = links.links.filter((link) => kinds.find((other) => other[3](link)) === kind);
    const [x, y] = [0, 1].map((n) => own.flatMap((link) => [...link.path[n], null]));
    const said = (link) => plain(link.name) + (known(link.excess) ? `: ${link.excess.toFixed(2)} m over the survey` : "");
    const hovertext = own.flatMap((link) => [...link.path[0], null].map(() => said(link)));
    const dash = width === 2 ? "dash" : "solid";
    return own.length ? [{ name, x, y, hovertext, hoverinfo: "text", mode: "lines", line: { color, width, dash } }] : [];
  });
  traces.push(anchorTrace());
  const height = mapHeight("links", traces, 560);
  draw("links", traces, { ...floorLayout(0.6, "below"), height, showlegend: true });
  label("links", anchorNames());
  byId("links-note").textContent = links.links.length < links.of ? `These are the ${links.links.length} worst of ${links.of} links.` : "";
}
