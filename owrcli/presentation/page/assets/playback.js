// The floor map at one moment: each tag with its trail, its error ellipse, its heading and its anchors.
const TRAIL_S = 5;
const LEAST_HOLD_S = 0.5;
const FRAME_MS = 60;
// Playback is in real time, unless that would take longer than this.
const LONGEST_PLAY_S = 60;
// 95% of a normal error in two dimensions is within this many sigmas.
const ELLIPSE_SIGMAS = 2.448;
// A heading's arrow is this share of the map's width.
const ARROW_SHARE = 0.05;
const MOST_PLAYED = 50;
const playback = { isShown: false, timer: null };

const duration = () => Math.max(run.length ?? 0, ...run.tags.map((tag) => tag.time.findLast(known) ?? 0));

function placeOf(tag, which, n) {
  const [x, y] = [0, 1].map((axis) => tag[which][axis][n]);
  return known(x) && known(y) ? [x / PER_METRE + tag.origin[0], y / PER_METRE + tag.origin[1]] : null;
}

function ellipse(tag, n, [x, y]) {
  const [sx, sy, percent] = (tag.ellipse || []).map((row) => row[n]);
  if (!known(sx) || !known(sy)) return [];
  const [r, size] = [(percent ?? 0) / 100, ELLIPSE_SIGMAS / 1000];
  return Array.from({ length: 33 }, (_, k) => {
    const [c, s] = [Math.cos((k * Math.PI) / 16), Math.sin((k * Math.PI) / 16)];
    return [x + size * sx * c, y + size * sy * (r * c + Math.sqrt(1 - r * r) * s)];
  });
}

// The shaft and the two barbs of an arrow along a body's heading, if that is known.
function arrow(tag, n, [x, y], length) {
  const degrees = tag.yaw?.[0][n];
  if (!known(degrees)) return [];
  const at = (turn, share) => {
    const angle = ((degrees + turn) * Math.PI) / 180;
    return [x + share * length * Math.cos(angle), y + share * length * Math.sin(angle)];
  };
  return [[x, y], at(0, 1), null, at(14, 0.7), at(0, 1), at(-14, 0.7), null];
}

// A tag's last point before a gap, or its very last, stands only for one of its usual steps.
function isCurrent(tag, n, now) {
  if (n + 1 < tag.time.length && !tag.breaks.fix.includes(n + 1)) return true;
  tag.step ??= quantile(tag.time.slice(1).map((time, k) => time - tag.time[k]), 0.5) ?? 0;
  return now - tag.time[n] <= Math.max(2 * tag.step, LEAST_HOLD_S);
}

function momentTraces(tags, now, width) {
  const parts = { used: [], blocked: [], trail: [], ellipse: [], heading: [], truth: [], tag: [] };
  const labels = [];
  for (const tag of tags) {
    const n = tag.time.findLastIndex((time) => known(time) && time <= now);
    if (n < 0 || !isCurrent(tag, n, now)) continue;
    // In a long recording the points are a sample, and far apart.
    const reach = Math.max(TRAIL_S, (3 * duration()) / tag.time.length);
    for (let k = n; k >= 0 && now - tag.time[k] <= reach; k--) {
      parts.trail.push(placeOf(tag, "fix", k));
      if (tag.breaks.fix.includes(k)) break;
    }
    parts.trail.push(null);
    parts.truth.push(placeOf(tag, "truth", n));
    const place = placeOf(tag, "fix", n);
    if (!place) continue;
    parts.tag.push(place);
    parts.ellipse.push(...ellipse(tag, n, place), null);
    parts.heading.push(...arrow(tag, n, place, ARROW_SHARE * width));
    labels.push({ name: tag.name, x: place[0], y: place[1] });
    const [used, blocked] = (tags.length <= MOST_LINES && run.heard[tag.heard?.[0][n]]) || [[], []];
    for (const [name, numbers] of Object.entries({ used, blocked })) {
      parts[name].push(...numbers.flatMap((k) => [place, [anchors.at[0][k], anchors.at[1][k]], null]));
    }
  }
  const looks = {
    used: { name: "anchor used", mode: "lines", line: { color: goodToBad[1], width: 1 } },
    blocked: { name: "anchor blocked", mode: "lines", line: { color: BAD, width: 2, dash: "dash" } },
    trail: { name: "trail", mode: "lines", line: { color: GOOD, width: 2.5 } },
    ellipse: { name: "95% bound", mode: "lines", fill: "toself", fillcolor: "rgba(0,114,178,0.15)", line: { color: GOOD, width: 1 } },
    heading: { name: "heading", mode: "lines", line: { color: TRUTH, width: 2 } },
    truth: { name: "truth", mode: "markers", marker: { symbol: "cross-thin-open", size: 14, color: TRUTH, line: { width: 2 } } },
    tag: { name: "tag", mode: "markers", marker: { size: 8, color: GOOD } },
  };
  const traces = Object.entries(looks).map(([part, look]) => {
    const [x, y] = [0, 1].map((axis) => [null, ...parts[part]].map((place) => place?.[axis] ?? null));
    return { ...look, meta: part, x, y, hoverinfo: "skip" };
  });
  return [traces, labels];
}

function drawMoment() {
  const now = +byId("moment").value;
  const { xaxis, yaxis, height } = byId("map").layout;
  playback.isShown = true;
  const tags = chosenTags().slice(0, MOST_PLAYED);
  const [traces, labels] = momentTraces(tags, now, xaxis.range[1] - xaxis.range[0]);
  const layout = floorLayout(0.6, "below");
  layout.xaxis.range = [...xaxis.range];
  layout.yaxis.range = [...yaxis.range];
  draw("map", [...traces, ...anchorTraces()], { ...layout, height, showlegend: false });
  label("map", [...mapNames(), ...labels]);
  byId("key").hidden = false;
  byId("key-heading").hidden = !tags.some((tag) => tag.yaw);
  byId("clock").textContent = run.timed ? `${now.toFixed(1)} s` : `row ${Math.round(now)}`;
  byId("shown").textContent =
    someTags(tags.length) + (tags.length > MOST_LINES ? `Choose ${MOST_LINES} tags or fewer to see their anchors.` : "");
}

function pause() {
  clearInterval(playback.timer);
  playback.timer = null;
  byId("play").textContent = "Play";
}

function play() {
  const [slider, end] = [byId("moment"), duration()];
  const speed = Math.max(1, end / LONGEST_PLAY_S);
  if (+slider.value >= end) slider.value = 0;
  let last = performance.now();
  byId("play").textContent = "Pause";
  playback.timer = setInterval(() => {
    slider.value = +slider.value + (speed * (performance.now() - last)) / 1000;
    last = performance.now();
    drawMoment();
    if (+slider.value >= end) pause();
  }, FRAME_MS);
}

function stopPlayback() {
  pause();
  playback.isShown = false;
  byId("clock").textContent = "";
  drawMap();
}
