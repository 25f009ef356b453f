// The floor map, with every fix.
// Truth is drawn as a line where its points are closer than this.
const LONGEST_STEP_M = 1.5;

// Compared runs share one scale of errors, whichever tags are chosen.
const WORST_ERROR = Math.max(
  LEAST_BAD_M * unit.scale,
  ...data.runs.map((one) => quantile(one.tags.flatMap((tag) => scaled(tag.error, unit.scale / PER_METRE)), 0.99) || 0),
);

const chosenMarks = () =>
  run.marks.filter((mark) => chosen.size === run.tags.length || chosenTags().some((tag) => tag.name === mark.tag));

function mapNames() {
  const marks = new Map();
  for (const { name, at, missed } of chosenMarks()) {
    const text = missed ? `${name}${name && ": "}no position` : name;
    if (text) marks.set(`${text},${at}`, { name: text, x: at[0], y: at[1], color: missed ? BAD : undefined });
  }
  return [...anchorNames(), ...[...marks.values()].slice(0, MOST_LABELS)];
}

function unheardTraces() {
  const [x, y] = run.unheard;
  const marker = { symbol: "x-thin-open", size: 6, color: UNHEARD };
  return x?.length && chosen.size === run.tags.length ? [{ name: "not heard here", x, y, mode: "markers", hoverinfo: "name", marker }] : [];
}

function truthTraces(tags, stride) {
  const line = { x: [], y: [] };
  const spots = new Map();
  for (const tag of tags) {
    const [x, y] = [metres(tag, "truth", 0), metres(tag, "truth", 1)];
    const breaks = new Set(tag.breaks.truth);
    for (let n = 0; n < x.length; n++) {
      const step = known(x[n]) && known(x[n - 1]) ? Math.hypot(x[n] - x[n - 1], y[n] - y[n - 1]) : Infinity;
      if (step === 0) spots.set(`${x[n]},${y[n]}`, [x[n], y[n]]);
      if (step > LONGEST_STEP_M || breaks.has(n)) line.x.push(null), line.y.push(null);
      line.x.push(x[n]), line.y.push(y[n]);
    }
  }
  for (const { at } of chosenMarks()) spots.set(`${at[0]},${at[1]}`, at);
  if (!line.x.some(known) && spots.size === 0) return [];
  const look = { name: "truth", legendgroup: "truth", hoverinfo: "skip" };
  const moves = line.x.filter((x, n) => known(x) && known(line.x[n - 1]) && x !== line.x[n - 1]).length;
  if ((run.marks.length > 0 || spots.size > moves) && spots.size < MOST_MARKS) {
    const at = [...spots.values()];
    const marker = { symbol: "cross-thin-open", size: 14, color: TRUTH, line: { width: 2 } };
    return [{ ...look, x: at.map((p) => p[0]), y: at.map((p) => p[1]), mode: "markers", marker }];
  }
  const dense = stride === 1 || tags.length <= MOST_LINES;
  return [{ ...look, ...line, mode: "lines", line: { color: TRUTH, width: 0.8 }, visible: dense || "legendonly" }];
}

function fixTraces(tags, stride) {
  const errors = tags.flatMap((tag) => scaled(tag.error, unit.scale / PER_METRE));
  const byError = errors.some(known);
  const byTag = !byError && tags.length <= MOST_LINES;
  let unmeasured = false;
  const traces = tags.map((tag, number) => {
    const which = tag.fix[0].length ? "fix" : "truth";
    const [x, y] = [metres(tag, which, 0), metres(tag, which, 1)];
    const rows = [...x.keys()].filter((n) => known(x[n]) && (n + number) % stride === 0);
    rows.sort((a, b) => known(tag.error[a]) - known(tag.error[b])); // those with truth on top
    const error = scaled(rows.map((n) => tag.error[n]), unit.scale / PER_METRE);
    const said = (n, k) =>
      `${short(tag.name)} at ${tag.time[n]}${run.timed ? " s" : ""}` +
      (known(error[k]) ? `: ${error[k].toPrecision(3)} ${unit.name} off` : "");
    unmeasured ||= !error.every(known) && !byTag;
    const paint = byError
      ? { color: rows.map((_, k) => error[k] ?? UNKNOWN), coloraxis: "coloraxis" }
      : { color: byTag ? TAG_COLOURS[number] : GOOD };
    return {
      name: `tag ${short(tag.name)}`, meta: "fixes", mode: "markers", hoverinfo: "x+y+text",
      showlegend: byTag,
      x: rows.map((n) => x[n]), y: rows.map((n) => y[n]), hovertext: rows.map(said),
      marker: { size: 4.5, ...paint },
    };
  });
  if (unmeasured) {
    const marker = { color: byError ? UNKNOWN : GOOD };
    traces.push({ name: byError ? "no truth here" : "positions", x: [null], y: [null], mode: "markers", marker });
  }
  const colorbar = colourBar(`${run.kind} error (${unit.name})`);
  return [traces, { colorscale: SCALE, cmin: 0, cmax: WORST_ERROR, colorbar }];
}

function drawMap() {
  byId("key").hidden = true;
  const tags = chosenTags();
  const stride = Math.ceil(tags.reduce((sum, tag) => sum + tag.time.length, 1) / MOST_MARKS);
  const [fixes, coloraxis] = fixTraces(tags, stride);
  const truth = truthTraces(tags, stride);
  // A true path lies under its fixes, and a true point above them.
  const traces = [...(truth[0]?.mode === "lines" ? [...truth, ...fixes] : [...fixes, ...truth]), ...unheardTraces(), ...anchorTraces()];
  if (plan) {
    const [x0, y0, x1, y1] = plan.extent;
    traces.push({ x: [x0, x1], y: [y0, y1], mode: "markers", opacity: 0, showlegend: false, hoverinfo: "skip" });
  }
  const marks = fixes.filter((trace) => trace.meta).reduce((sum, trace) => sum + trace.x.length, 0);
  byId("shown").textContent =
    `${marks.toLocaleString("en")} points are drawn, of ${run.rows.toLocaleString("en")} rows. ` +
    `${someTags(tags.length)}The figures and tables count every row.`;
  const height = mapHeight("map", traces, 680);
  draw("map", traces, { ...floorLayout(0.6, "below"), height, coloraxis, showlegend: true });
  label("map", mapNames());
}

// Draw the map afresh, as it is being looked at: with every fix, or at one moment.
function redrawMap() {
  drawMap();
  if (playback.isShown) drawMoment();
}

function zoomToTags() {
  const traces = fixTraces(chosenTags(), 1)[0].filter((trace) => trace.meta === "fixes");
  const range = (name) => {
    const values = traces.flatMap((trace) => trace[name]);
    const [low, high] = [quantile(values, 0.005), quantile(values, 0.995)];
    const margin = Math.max(0.25 * (high - low), 0.01);
    return [low - margin, high + margin];
  };
  if (traces.some((trace) => trace.x.length)) {
    const [x, y] = [range("x"), range("y")];
    const [wide, high] = ["xaxis", "yaxis"].map((name) => byId("map").layout[name].range).map(([a, b]) => b - a);
    const ratio = Math.max((x[1] - x[0]) / wide, (y[1] - y[0]) / high);
    const about = ([a, b], size) => [(a + b - ratio * size) / 2, (a + b + ratio * size) / 2];
    Plotly.relayout("map", { "xaxis.range": about(x, wide), "yaxis.range": about(y, high) });
  }
}

