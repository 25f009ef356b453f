"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const { unit, colours, anchors, plan } = data;
const WIDTH = 960;
// A browser slows down with more marks than this, and more lines or colours cannot be told apart.
const MOST_MARKS = 6000;
const MOST_LINES = 6;
const MOST_LABELS = 40;
// Truth is drawn as a line where its points are closer than this.
const LONGEST_STEP_M = 1.5;
const PER_METRE = 1e4;
const CONFIG = {
  displaylogo: false,
  showSendToCloud: false,
  typesetMath: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d"]],
};
const FAULTS = ["#7a5195", "#d55e00", "#0072b2", "#e69f00", "#cc79a7", "#56b4e9", "#444"];
const TOP_LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom" };

let run = data.runs[0];
let chosen = new Set();

const byId = (id) => document.getElementById(id);
// plotly.js reads tags and entities in its labels, so users' text is escaped for it.
const plain = (text) => text.replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt(0)};`);
const short = (text) => plain(text.length > 24 ? `${text.slice(0, 8)}\u2026${text.slice(-15)}` : text);
const known = (value) => value !== null && value !== undefined;
const scaled = (values, by) => values.map((value) => (known(value) ? value * by : null));
const colour = (number) => colours[number % colours.length];
const chosenTags = () => run.tags.filter((_, number) => chosen.has(number));
const timeTitle = () => (run.timed ? "seconds from the start" : "row");

function quantile(values, share) {
  const sorted = values.filter(known).sort((a, b) => a - b);
  return sorted[Math.floor(share * (sorted.length - 1))];
}

function metres(tag, which, axis) {
  return tag[which][axis].map((value) => (known(value) ? value / PER_METRE + tag.origin[axis] : null));
}

function axis(title, more) {
  const look = { gridcolor: "#e8ecef", zeroline: false, automargin: true, exponentformat: "none" };
  return { title: { text: title, standoff: 6 }, ...look, ...more };
}

function draw(id, traces, layout) {
  byId(id).hidden = traces.length === 0;
  if (traces.length === 0) return Plotly.purge(id);
  const font = { family: "system-ui, sans-serif", size: 12, color: "#1c2530" };
  const margin = { l: 55, r: 15, t: 30, b: 45 };
  return Plotly.newPlot(id, traces, { width: WIDTH, font, margin, legend: TOP_LEGEND, ...layout }, CONFIG);
}

function floorLayout(opacity, layer) {
  const [x0, y0, x1, y1] = plan ? plan.extent : [];
  const place = { xref: "x", yref: "y", x: x0, y: y1, sizex: x1 - x0, sizey: y1 - y0 };
  return {
    xaxis: axis("x (m)", { showgrid: !plan }),
    yaxis: axis("y (m)", { showgrid: !plan, scaleanchor: "x" }),
    images: plan ? [{ source: plan.url, ...place, sizing: "stretch", layer, opacity }] : [],
  };
}

function anchorTrace(labelled) {
  const [x, y, z] = anchors.at;
  // Anchors above one another share a label.
  const spots = new Map();
  const spot = (n) => `${Math.round(2 * x[n])},${Math.round(2 * y[n])}`;
  anchors.ids.forEach((_, n) => spots.set(spot(n), [...(spots.get(spot(n)) || []), n]));
  const label = (_, n) =>
    spots.get(spot(n))[0] === n ? spots.get(spot(n)).map((m) => short(anchors.ids[m])).join(", ") : "";
  return {
    name: "anchors", x, y, showlegend: labelled, cliponaxis: labelled,
    mode: labelled && x.length <= MOST_LABELS ? "markers+text" : "markers",
    text: anchors.ids.map(label), textposition: "top center", hoverinfo: "text",
    hovertext: anchors.ids.map((id, n) => `${plain(id)} at ${x[n]}, ${y[n]}, ${z[n]}`),
    marker: { symbol: "triangle-up", size: labelled && x.length <= MOST_LABELS ? 11 : 8, color: "#111", line: { color: "white", width: 0.7 } },
  };
}

function truthTraces(tags, stride) {
  const line = { x: [], y: [] };
  const spots = new Map();
  for (const tag of tags) {
    const [x, y] = [metres(tag, "truth", 0), metres(tag, "truth", 1)];
    for (let n = 0; n < x.length; n++) {
      const step = known(x[n]) && known(x[n - 1]) ? Math.hypot(x[n] - x[n - 1], y[n] - y[n - 1]) : Infinity;
      if (step === 0) spots.set(`${x[n]},${y[n]}`, [x[n], y[n]]);
      if (step > LONGEST_STEP_M) line.x.push(null), line.y.push(null);
      line.x.push(x[n]), line.y.push(y[n]);
    }
  }
  if (!line.x.some(known)) return [];
  const look = { name: "truth", legendgroup: "truth", hoverinfo: "skip" };
  const moves = line.x.filter((x, n) => known(x) && known(line.x[n - 1]) && x !== line.x[n - 1]).length;
  if (spots.size > moves && spots.size < MOST_MARKS) {
    const at = [...spots.values()];
    const marker = { symbol: "cross-thin-open", size: 14, color: colours[1], line: { width: 2 } };
    return [{ ...look, x: at.map((p) => p[0]), y: at.map((p) => p[1]), mode: "markers", marker, zorder: 2 }];
  }
  const dense = stride === 1 || tags.length <= MOST_LINES;
  return [{ ...look, ...line, mode: "lines", line: { color: colours[1], width: 1 }, visible: dense || "legendonly" }];
}

function fixTraces(tags, stride) {
  const errors = tags.flatMap((tag) => scaled(tag.error, unit.scale / PER_METRE));
  const byError = errors.some(known);
  const traces = tags.map((tag, number) => {
    const which = tag.fix[0].length ? "fix" : "truth";
    const [x, y] = [metres(tag, which, 0), metres(tag, which, 1)];
    const rows = [...x.keys()].filter((n) => known(x[n]) && (n + number) % stride === 0);
    rows.sort((a, b) => known(tag.error[a]) - known(tag.error[b])); // those with truth on top
    const error = scaled(rows.map((n) => tag.error[n]), unit.scale / PER_METRE);
    const said = (n, k) =>
      `${short(tag.name)} at ${tag.time[n]}${run.timed ? " s" : ""}` +
      (known(error[k]) ? `: ${error[k].toPrecision(3)} ${unit.name} off` : "");
    const paint = byError ? { color: error.map((e) => e ?? "#b8c0c8"), coloraxis: "coloraxis" } : { color: colour(number) };
    return {
      name: `tag ${short(tag.name)}`, meta: "fixes", mode: "markers", hoverinfo: "x+y+text",
      showlegend: !byError && tags.length <= 2 * MOST_LINES,
      x: rows.map((n) => x[n]), y: rows.map((n) => y[n]), hovertext: rows.map(said),
      marker: { size: 4.5, ...paint },
    };
  });
  const colorbar = { title: { text: `${run.kind} error (${unit.name})`, side: "right" }, thickness: 12, len: 0.8 };
  return [traces, { colorscale: "Viridis", cmin: 0, cmax: quantile(errors, 0.99) || 1, colorbar }];
}

function drawMap() {
  const tags = chosenTags();
  const stride = Math.ceil(tags.reduce((sum, tag) => sum + tag.time.length, 1) / MOST_MARKS);
  const [fixes, coloraxis] = fixTraces(tags, stride);
  const traces = [...fixes, ...truthTraces(tags, stride), ...(anchors ? [anchorTrace(true)] : [])];
  if (plan) {
    const [x0, y0, x1, y1] = plan.extent;
    traces.push({ x: [x0, x1], y: [y0, y1], mode: "markers", opacity: 0, showlegend: false, hoverinfo: "skip" });
  }
  const marks = fixes.reduce((sum, trace) => sum + trace.x.length, 0);
  byId("shown").textContent =
    `${marks.toLocaleString("en")} points are drawn, of ${run.rows.toLocaleString("en")} rows. ` +
    "The figures and tables count every row.";
  const span = (values) => quantile(values, 1) - quantile(values, 0);
  const shape = span(traces.flatMap((trace) => trace.y)) / span(traces.flatMap((trace) => trace.x));
  const height = Math.min(Math.max(140 + 800 * shape || 0, 360), 640);
  draw("map", traces, { ...floorLayout(0.6, "below"), height, coloraxis, showlegend: true });
}

function zoomToTags() {
  const traces = byId("map").data.filter((trace) => trace.meta === "fixes");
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

function drawCells() {
  const cells = run.cells || {};
  const names = ["error", "predicted", "availability"].filter((name) => cells[name]);
  byId("cells").hidden = names.length === 0;
  const shape = names.length ? cells.y.length / cells.x.length : 1;
  const across = shape < 0.3 ? 1 : shape < 0.7 ? 2 : Math.max(names.length, 2);
  const width = Math.floor(WIDTH / across);
  const upTo = (name, share) => (cells[name] ? quantile(cells[name].flat(), share) : 0);
  const most = unit.scale * Math.max(upTo("error", 0.95), 2 * upTo("predicted", 0.5));
  const titles = {
    error: `Measured error (${unit.name})`,
    predicted: `Error that the layout predicts (${unit.name})`,
    availability: "Availability (%)",
  };
  for (const name of Object.keys(titles)) {
    const share = name === "availability";
    const heat = cells[name] && {
      type: "heatmap", x: cells.x, y: cells.y, hoverongaps: false,
      z: cells[name].map((row) => scaled(row, share ? 100 : unit.scale)),
      zmin: 0, zmax: share ? 100 : most, colorscale: "Viridis", reversescale: share,
      colorbar: { thickness: 8, len: 0.9, xpad: 2 }, hovertemplate: "%{z:.3~r} at %{x}, %{y}<extra></extra>",
    };
    draw(`cell-${name}`, heat ? [heat, ...(anchors?.ids.length <= MOST_LABELS ? [anchorTrace(false)] : [])] : [], {
      ...floorLayout(0.25, "above"), width, height: Math.min(100 + (width - 95) * shape, 480),
      margin: { l: 45, r: 50, t: 30, b: 45 }, title: { text: titles[name], font: { size: 13 }, x: 0.02 },
    });
  }
  const noise = known(cells.noise) && `${(cells.noise * unit.scale).toPrecision(2)} ${unit.name}`;
  byId("cell-note").textContent =
    `Cells are ${cells.size} m wide, and errors are horizontal RMS. Brighter is worse; white was not visited.` +
    (noise ? ` The prediction is the anchors' dilution of precision times this run's noise of ${noise}.` : "") +
    (cells.error && noise ? " Where the measured error is far above it, look for reflections or bias." : "");
}

function drawAxes() {
  const tags = chosenTags().slice(0, MOST_LINES);
  const traces = [];
  const layout = { xaxis: axis(timeTitle(), { anchor: "free", position: 0 }) };
  // A height that was given is all zeros from its origin.
  const rows = [0, 1, 2, 3].filter((n) => tags.some((tag) => (n < 3 ? tag.fix[n] : tag.error).some(Boolean)));
  rows.forEach((n, place) => {
    const yaxis = `y${place ? place + 1 : ""}`;
    const domain = [1 - (place + 0.9) / rows.length, 1 - place / rows.length];
    const title = n < 3 ? `${"xyz"[n]} (m)` : `error (${unit.name})`;
    layout[yaxis.replace("y", "yaxis")] = axis(title, { domain, rangemode: n < 3 ? "normal" : "tozero" });
    tags.forEach((tag, number) => {
      const common = { x: tag.time, yaxis, mode: "lines" };
      if (n < 3 && tag.truth[n].length) {
        const showlegend = !traces.some((trace) => trace.legendgroup === "truth");
        const line = { color: "#aab3bb", width: 3 };
        traces.push({ ...common, name: "truth", legendgroup: "truth", showlegend, y: metres(tag, "truth", n), line });
      }
      traces.push({
        ...common, name: `tag ${short(tag.name)}`, legendgroup: `tag ${number}`, showlegend: place === 0,
        y: n < 3 ? metres(tag, "fix", n) : scaled(tag.error, unit.scale / PER_METRE),
        line: { color: colour(number), width: 1 },
      });
    });
  });
  draw("axes", traces, { ...layout, height: 80 + 115 * rows.length, showlegend: true });
}

function drawStatuses() {
  const traces = (run.statuses || []).map(([name, shares], number) => ({
    type: "bar", name: short(name), x: run.bins, y: scaled(shares, 100),
    marker: { color: name === "ok" ? "#bfe3d6" : FAULTS[number % FAULTS.length], line: { width: 0 } },
  }));
  const layout = { xaxis: axis(timeTitle()), yaxis: axis("status (%)", { range: [0, 100] }) };
  const legend = { ...TOP_LEGEND, traceorder: "normal" };
  draw("statuses", traces, { ...layout, legend, height: 170, barmode: "stack", bargap: 0, showlegend: true });
}

function drawBlocked() {
  const rows = run.blocked || [];
  byId("unblocked").hidden = rows.length > 0 || !run.blocked;
  const heat = {
    type: "heatmap", x: run.bins, z: rows.map(([, shares]) => scaled(shares, 100)), ygap: 2, hoverongaps: false,
    zmin: 0, colorscale: [[0, "#f6f8f9"], [0.2, "#f3c9a8"], [1, "#a84300"]],
    colorbar: { thickness: 8 }, hovertemplate: "%{z:.0f}%<extra></extra>",
  };
  const names = { tickvals: [...rows.keys()], ticktext: rows.map(([id]) => short(id)) };
  draw("blocked", rows.length ? [heat] : [], {
    title: { text: "Share of fixes from which each anchor was left out (%)", font: { size: 13 }, x: 0.02 },
    xaxis: axis(timeTitle(), { showgrid: false }),
    yaxis: axis("", { ...names, autorange: "reversed", showgrid: false }),
    height: Math.max(90 + 20 * rows.length, 160),
  });
}

function drawCurves(id, curves) {
  const traces = curves.map(([name, sizes], number) => ({
    name: short(name), mode: "lines", x: scaled(sizes, unit.scale),
    y: sizes.map((_, n) => (100 * n) / (sizes.length - 1)),
    line: { color: colour(number), dash: ["solid", "dash", "dot"][number % 3] },
    hovertemplate: `%{y:.1f}% within %{x:.3~r} ${unit.name}`,
  }));
  const reach = Math.max(...traces.map((trace) => 1.1 * trace.x.at(-3)));
  byId(id).hidden = false;
  draw(id, traces, {
    xaxis: axis(`error (${unit.name})`, { range: [0, reach] }),
    yaxis: axis("share within (%)", { range: [0, 101] }),
    width: byId(id).clientWidth, height: 320, showlegend: true,
  });
}

function choose(numbers) {
  chosen = new Set(numbers);
  byId("tags").querySelectorAll("input").forEach((box, number) => (box.checked = chosen.has(number)));
  byId("tag").selectedIndex = chosen.size === run.tags.length ? 0 : chosen.size === 1 ? numbers[0] + 1 : -1;
  drawMap();
  drawAxes();
}

function showRun(number) {
  run = data.runs[number];
  document.querySelectorAll("[data-run]").forEach((part) => (part.hidden = +part.dataset.run !== number));
  byId("tag").replaceChildren(new Option("all"), ...run.tags.map((tag) => new Option(tag.name)));
  const boxes = run.tags.map((tag) => {
    const label = document.createElement("label");
    label.append(Object.assign(document.createElement("input"), { type: "checkbox" }), tag.name);
    return label;
  });
  byId("tags").replaceChildren(...(boxes.length > 1 ? boxes : []));
  choose([...run.tags.keys()]);
  byId("distribution").hidden = !run.kind;
  drawCells();
  drawStatuses();
  drawCurves("curves", Object.entries(run.curves).reverse());
  drawBlocked();
}

byId("tag").onchange = ({ target }) => choose(target.selectedIndex ? [target.selectedIndex - 1] : [...run.tags.keys()]);
byId("tags").onchange = () =>
  choose([...byId("tags").querySelectorAll("input")].flatMap((box, number) => (box.checked ? [number] : [])));
byId("zoom").onclick = zoomToTags;
byId("whole").onclick = drawMap;
if (byId("run")) {
  byId("run").onchange = ({ target }) => showRun(target.selectedIndex);
  drawCurves("compared", data.runs.filter((one) => one.kind).map((one) => [one.name, one.curves[one.kind]]));
}
showRun(0);
