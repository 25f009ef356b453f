// The controls, and drawing everything.
// With more tags than this, the search takes the place of a box for each.
const MOST_BOXES = 12;

function choose(numbers) {
  chosen = new Set(numbers);
  byId("tags").querySelectorAll("input").forEach((box, number) => (box.checked = chosen.has(number)));
  byId("tag").selectedIndex = chosen.size === run.tags.length ? 0 : chosen.size === 1 ? numbers[0] + 1 : -1;
  drawMap();
  drawAxes();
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
  if (residuals) drawResiduals();
  if (byId("run")) drawCurves("compared", data.runs.filter((one) => one.kind).map((one) => [one.name, one.curves[one.kind]]));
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
  byId("tags").replaceChildren(...(boxes.length > 1 && boxes.length <= MOST_BOXES ? boxes : []));
  byId("search").value = "";
  byId("search").hidden = boxes.length < 2;
  chosen = new Set(run.tags.keys());
  drawAll();
}

byId("tag").onchange = ({ target }) => choose(target.selectedIndex ? [target.selectedIndex - 1] : [...run.tags.keys()]);
byId("tags").onchange = () =>
  choose([...byId("tags").querySelectorAll("input")].flatMap((box, number) => (box.checked ? [number] : [])));
byId("search").oninput = ({ target }) => choose(search(target.value));
byId("zoom").onclick = zoomToTags;
byId("whole").onclick = drawMap;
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
