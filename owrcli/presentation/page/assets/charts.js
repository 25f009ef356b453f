// The maps of cells, and the charts over time and of the errors.
const FAULTS = ["#a82800", "#e69f00", "#cc79a7", "#444", "#8c6d31", "#009e73", "#f0e442", "#999"];
const STATUS_COLOURS = { __proto__: null, ok: goodToBad[1], horizontal: "#8fd0b8", "not heard": UNHEARD };

function drawCells() {
  const cells = run.cells || {};
  const names = ["error", "predicted", "availability"].filter((name) => cells[name]);
  byId("cells").hidden = names.length === 0;
  const shape = names.length ? cells.y.length / cells.x.length : 1;
  const across = shape < 0.3 || isNarrow() ? 1 : shape < 0.7 ? 2 : Math.max(names.length, 2);
  const width = Math.floor(byId("page").clientWidth / across);
  // Compared runs share one scale.
  const upTo = (name, share) => Math.max(...data.runs.map((one) => (one.cells?.[name] ? quantile(one.cells[name].flat(), share) : 0)));
  const most = unit.scale * Math.max(LEAST_BAD_M, upTo("error", 0.95), 3 * upTo("predicted", 0.5));
  const titles = {
    error: `Measured error (${unit.name})`,
    predicted: `Predicted error (${unit.name})`,
    availability: "Availability (%)",
  };
  for (const name of Object.keys(titles)) {
    const share = name === "availability";
    const heat = cells[name] && {
      type: "heatmap", x: cells.x, y: cells.y, hoverongaps: false,
      z: cells[name].map((row) => scaled(row, share ? 100 : unit.scale)),
      zmin: 0, zmax: share ? 100 : most, colorscale: SCALE, reversescale: share,
      colorbar: { thickness: 8, len: 0.9, xpad: 2 }, hovertemplate: "%{z:.3~r} at %{x}, %{y}<extra></extra>",
    };
    draw(`cell-${name}`, heat ? [heat, ...(anchors?.ids.length <= MOST_LABELS ? [{ ...anchorTrace(), showlegend: false }] : [])] : [], {
      ...floorLayout(0.25, "above"), width, height: Math.min(100 + (width - 95) * shape, 480),
      margin: { l: 45, r: 50, t: 30, b: 45 }, title: { ...heading(titles[name]), xref: "container", x: 0.02 },
    });
  }
  const noise = known(cells.noise) && `${(cells.noise * unit.scale).toPrecision(2)} ${unit.name}`;
  byId("cell-note").textContent =
    `Cells are ${cells.size} m wide, and errors are horizontal RMS. Blue is good and red is bad. Triangles are anchors. ` +
    (run.hasOutages && !run.unheard[0]?.length
      ? "White has no position: either no tag went there, or none was heard there during the outages."
      : "On the map of availability, white was not visited.") +
    (noise ? ` The prediction is the anchors' dilution of precision times this run's noise of ${noise}.` : "") +
    (cells.error && noise ? " Where the measured error is far above it, look for reflections or bias." : "");
}

function drawAxes() {
  const tags = chosenTags().slice(0, MOST_LINES);
  const traces = [];
  const layout = { xaxis: timeAxis({ anchor: "free", position: 0 }), shapes: shading() };
  // A height that was given is all zeros from its origin.
  const rows = [0, 1, 2, 3].filter((n) => tags.some((tag) => (n < 3 ? tag.fix[n] : tag.error).some(Boolean)));
  rows.forEach((n, place) => {
    const yaxis = `y${place ? place + 1 : ""}`;
    const domain = [1 - (place + 0.9) / rows.length, 1 - place / rows.length];
    const title = n < 3 ? `${"xyz"[n]} (m)` : `error (${unit.name})`;
    layout[yaxis.replace("y", "yaxis")] = axis(title, { domain, rangemode: n < 3 ? "normal" : "tozero" });
    tags.forEach((tag, number) => {
      const along = (which, y) => ({ x: broken(tag.time, tag.breaks[which]), y: broken(y, tag.breaks[which]), yaxis, mode: "lines" });
      if (n < 3 && tag.truth[n].length) {
        const showlegend = !traces.some((trace) => trace.legendgroup === "truth");
        const line = { color: "#aab3bb", width: 3 };
        traces.push({ ...along("truth", metres(tag, "truth", n)), name: "truth", legendgroup: "truth", showlegend, line });
      }
      traces.push({
        ...along("fix", n < 3 ? metres(tag, "fix", n) : scaled(tag.error, unit.scale / PER_METRE)),
        name: `tag ${short(tag.name)}`, legendgroup: `tag ${number}`, showlegend: place === 0,
        line: { color: TAG_COLOURS[number], width: 1 },
      });
    });
  });
  byId("axes-note").textContent = someTags(tags.length);
  draw("axes", traces, { ...layout, height: 80 + 115 * rows.length, showlegend: true });
}

function drawStatuses() {
  const faults = (run.statuses || []).map(([name]) => name).filter((name) => !(name in STATUS_COLOURS));
  const traces = (run.statuses || []).map(([name, shares]) => ({
    type: "bar", name: short(name), x: run.bins, y: scaled(shares, 100),
    marker: { color: STATUS_COLOURS[name] ?? FAULTS[faults.indexOf(name) % FAULTS.length], line: { width: 0 } },
  }));
  const layout = { xaxis: timeAxis(), yaxis: axis("status (%)", { range: [0, 100] }) };
  const legend = { ...TOP_LEGEND, traceorder: "normal" };
  draw("statuses", traces, { ...layout, legend, height: isNarrow() ? 220 : 170, barmode: "stack", bargap: 0, showlegend: true });
}

function drawBlocked() {
  const rows = (!data.residuals && run.blocked) || []; // the residuals show the same, and more
  byId("unblocked").hidden = !run.blocked || run.blocked.length > 0;
  const heat = {
    type: "heatmap", x: run.bins, z: rows.map(([, shares]) => scaled(shares, 100)), ygap: 2, hoverongaps: false,
    zmin: 0, zmax: 100, colorscale: SCALE, colorbar: colourBar("%"), hovertemplate: "%{z:.0f}%<extra></extra>",
  };
  const names = { tickvals: [...rows.keys()], ticktext: rows.map(([id]) => short(id)) };
  draw("blocked", rows.length ? [heat] : [], {
    title: heading("How often each anchor was left out"),
    xaxis: timeAxis({ showgrid: false }),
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
    height: 320, showlegend: true,
  });
}

