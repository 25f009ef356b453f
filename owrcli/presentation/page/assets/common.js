"use strict";
// What all the charts share: the data, the colours and the floor.
const data = JSON.parse(document.getElementById("data").textContent);
const { unit, colours, anchors, plan, goodToBad } = data;
// A browser slows down with more marks than this, and more lines or colours cannot be told apart.
const MOST_MARKS = 6000;
const MOST_LINES = 6;
const MOST_LABELS = 40;
const PER_METRE = 1e4;
// A scale of errors reaches at least this far, so that a good site is not painted as bad.
const LEAST_BAD_M = 0.2;
const NARROW_PX = 600;
// The page has its own buttons, since a toolbar would cover the legend.
const CONFIG = { displayModeBar: false, typesetMath: false, showTips: false };
const TOP_LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom" };
const SCALE = goodToBad.map((one, n) => [n / (goodToBad.length - 1), one]);
const [GOOD, BAD, UNKNOWN, TRUTH] = [goodToBad[0], goodToBad.at(-1), "#b8c0c8", "#222"];
// This is on no scale of errors.
const UNHEARD = "#7b1fa2";
// None of these is red or orange, which mean bad.
const TAG_COLOURS = ["#0072b2", "#009e73", "#cc79a7", "#56b4e9", "#7a5195", "#555"];

let run = data.runs[0];
let chosen = new Set();
let spell = null;

const byId = (id) => document.getElementById(id);
// plotly.js reads tags and entities in its labels, so users' text is escaped for it.
const plain = (text) => text.replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt(0)};`);
const cut = (text) => (text.length > 24 ? `${text.slice(0, 8)}\u2026${text.slice(-15)}` : text);
const short = (text) => plain(cut(text));
const known = (value) => value !== null && value !== undefined;
const scaled = (values, by) => values.map((value) => (known(value) ? value * by : null));
const colour = (number) => colours[number % colours.length];
const chosenTags = () => run.tags.filter((_, number) => chosen.has(number));
const someTags = (shown) => (shown < run.tagCount ? `This shows ${shown} of the ${run.tagCount} tags. ` : "");
const timeTitle = () => (run.timed ? "seconds from the start" : "row");

function quantile(values, share) {
  const sorted = values.filter(known).sort((a, b) => a - b);
  return sorted[Math.floor(share * (sorted.length - 1))];
}

function metres(tag, which, axis) {
  return tag[which][axis].map((value) => (known(value) ? value / PER_METRE + tag.origin[axis] : null));
}

// Return the values with a null before each that follows a gap, which breaks their line there.
function broken(values, breaks) {
  const after = new Set(breaks);
  return values.flatMap((value, n) => (after.has(n) ? [null, value] : [value]));
}

// Return the shape that shades a finding's time on a chart, if one has been followed.
const shading = () =>
  spell ? [{ type: "rect", xref: "x", yref: "paper", x0: spell[0], x1: spell[1], y0: 0, y1: 1, fillcolor: "#e69f0030", line: { width: 0 }, layer: "below" }] : [];

function axis(title, more) {
  const look = { gridcolor: "#e8ecef", zeroline: false, automargin: true, exponentformat: "none" };
  return { title: { text: title, standoff: 6 }, ...look, ...more };
}

const timeAxis = (more) => axis(timeTitle(), { ...(run.length ? { range: [0, run.length] } : {}), ...more });
const widthOf = (id) => byId(id).clientWidth || byId("page").clientWidth;
const isNarrow = () => byId("page").clientWidth < NARROW_PX;
const heading = (text) => ({ text, font: { size: 13 }, x: 0, xref: "paper" });
const colourBar = (text) => ({ title: { text, side: "right" }, thickness: 10, xpad: 2 });

function draw(id, traces, layout) {
  byId(id).hidden = traces.length === 0;
  if (traces.length === 0) return void Plotly.purge(id);
  const font = { family: "system-ui, sans-serif", size: 12, color: "#1c2530" };
  const margin = { l: 45, r: 15, t: 30, b: 45 };
  // On a phone, a finger on a chart scrolls the page.
  const dragmode = isNarrow() ? false : "zoom";
  Plotly.react(id, traces, { width: widthOf(id), font, margin, dragmode, legend: TOP_LEGEND, ...layout }, CONFIG);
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

// Return the height that suits a map of these traces.
function mapHeight(id, traces, most) {
  const span = (name) => {
    const values = traces.flatMap((trace) => trace[name]);
    return quantile(values, 1) - quantile(values, 0);
  };
  const shape = span("y") / span("x") || 0;
  return Math.round(Math.min(Math.max(130 + (widthOf(id) - 110) * shape, 300), most));
}

function anchorTrace() {
  const [x, y, z] = anchors.at;
  return {
    name: "anchors", x, y, mode: "markers", hoverinfo: "text", cliponaxis: false,
    hovertext: anchors.ids.map((id, n) => `${plain(id)} at ${x[n]}, ${y[n]}, ${z[n]}`),
    marker: { symbol: "triangle-up", size: x.length <= MOST_LABELS ? 11 : 7, color: "#111", line: { color: "white", width: 0.7 } },
  };
}

const anchorTraces = () => (anchors ? [anchorTrace()] : []);
