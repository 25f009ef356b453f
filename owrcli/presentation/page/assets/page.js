// The controls, and drawing everything.
// With more tags than this, the search takes the place of a box for each.
const MOST_BOXES = 12;

function choose(numbers) {
  chosen = new Set(numbers);
  byId("tags").querySelectorAll("input").forEach((box, number) => (box.checked = chosen.has(number)));
  byId("tag").selectedIndex = chosen.size === run.tags.length ? 0 : chosen.size === 1 ? numbers[0] + 1 : -1;
  const [tag, other] = chosenTags();
  byId("tag-figures").hidden = !tag?.figures || Boolean(other);
  byId("tag-figures").textContent = tag ? `Tag ${tag.name}: ${tag.figures}` : "";
  redrawMap();
  drawAxes();
}

// Go to what a finding is about: its anchor's residuals if the page has them, and else the map.
function follow(lead) {
  if (data.runs[lead.run] !== run) showRun((byId("run").selectedIndex = lead.run));
  const isTimed = known(lead.start) && run.timed;
  spell = isTimed ? [lead.start - run.zero, lead.end - run.zero] : null;
  const anchor = residuals?.anchors.findIndex((one) => one.name === lead.anchors.find((name) => residuals.anchors.some((it) => it.name === name))) ?? -1;
  if (anchor >= 0) byId("anchor").selectedIndex = anchor;
  const tags = [...run.tags.keys()].filter((n) => lead.tags.includes(run.tags[n].name));
  chosen = new Set(tags.length ? tags : run.tags.keys());
  pause();
  playback.isShown = isTimed;
  byId("clock").textContent = "";
  if (isTimed) byId("moment").value = spell[0];
  drawAll();
  byId(anchor >= 0 ? "anchor" : "floor").scrollIntoView();
}

// A table that is cut off says so.
function markScrolling() {
  for (const box of document.querySelectorAll(".scroll")) {
    const ways = [box.scrollWidth > box.clientWidth + 1 && "sideways", box.scrollHeight > box.clientHeight + 1 && "down"].filter(Boolean);
    box.classList.toggle("cut", ways.length > 0);
    Object.assign(box.nextElementSibling, { hidden: ways.length === 0, textContent: `Scroll the table ${ways.join(" and ")} for more.` });
  }
}

// Each word finds the tag of that name, or else all that contain it.
function search(text) {
  const names = run.tags.map((tag) => tag.name.toLowerCase());
  const words = text.toLowerCase().split(",").map((word) => word.trim()).filter(Boolean);
  const fits = (name, word) => (names.includes(word) ? name === word : name.includes(word));
  return [...names.keys()].filter((n) => words.length === 0 || words.some((word) => fits(names[n], word)));
}

function drawAll() {
  choose([...chosen]);
  byId("distribution").hidden = !run.kind;
  drawCells();
  drawStatuses();
  drawCurves("curves", Object.entries(run.curves).reverse());
  drawBlocked();
  drawLinks();
  if (data.clocks) drawClocks();
  if (residuals) drawResiduals();
  if (byId("run")) drawCurves("compared", data.runs.filter((one) => one.kind).map((one) => [one.name, one.curves[one.kind]]));
  markScrolling();
}

function showRun(number) {
  const names = chosen.size < run.tags.length ? chosenTags().map((tag) => tag.name) : [];
  run = data.runs[number];
  spell = null;
  byId("moment").max = duration();
  document.querySelectorAll("[data-run]").forEach((part) => (part.hidden = +part.dataset.run !== number));
  byId("tag").replaceChildren(new Option("all"), ...run.tags.map((tag) => new Option(tag.name)));
  const boxes = run.tags.map((tag) => {
    const label = document.createElement("label");
    label.append(Object.assign(document.createElement("input"), { type: "checkbox" }), tag.name);
    return label;
  });
  byId("tags").replaceChildren(...(boxes.length > 1 && boxes.length <= MOST_BOXES ? boxes : []));
  byId("search").value = "";
  byId("search").hidden = boxes.length < 2;
  const kept = [...run.tags.keys()].filter((n) => names.includes(run.tags[n].name));
  chosen = new Set(kept.length ? kept : run.tags.keys());
  drawAll();
}

byId("tag").onchange = ({ target }) => choose(target.selectedIndex ? [target.selectedIndex - 1] : [...run.tags.keys()]);
byId("tags").onchange = () =>
  choose([...byId("tags").querySelectorAll("input")].flatMap((box, number) => (box.checked ? [number] : [])));
byId("search").oninput = ({ target }) => choose(search(target.value));
byId("zoom").onclick = zoomToTags;
byId("whole").onclick = stopPlayback;
for (const button of document.querySelectorAll(".lead")) button.onclick = () => follow(JSON.parse(button.dataset.lead));
byId("moment").oninput = drawMoment;
byId("play").onclick = () => (playback.timer ? pause() : play());
if (byId("run")) byId("run").onchange = ({ target }) => showRun(target.selectedIndex);
if (residuals) {
  const option = ({ name }) => new Option(name, name, false, name === residuals.worst);
  byId("anchor").replaceChildren(...residuals.anchors.map(option));
  byId("anchor").onchange = drawResiduals;
  byId("save").onclick = saveResiduals;
}

let drawnWidth = byId("page").clientWidth;
function fitWidth() {
  if (byId("page").clientWidth !== drawnWidth) {
    drawnWidth = byId("page").clientWidth;
    drawAll();
  }
}
addEventListener("resize", fitWidth);
// Paper has one width, whatever the window's.
for (const event of ["beforeprint", "afterprint"]) {
  addEventListener(event, () => {
    byId("page").classList.toggle("printed", event === "beforeprint");
    fitWidth();
  });
}
showRun(0);
