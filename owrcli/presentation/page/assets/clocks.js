// Each clock's Allan deviation, and the timing error against the beacon interval.
function drawClocks() {
  const { clocks } = data;
  const logAxis = (title, more) => axis(title, { type: "log", ...more });
  const curves = clocks.allan.map((one, n) => ({
    name: short(one.name), x: one.tau, y: one.deviation, mode: "lines+markers", showlegend: n < MOST_LINES,
    line: { color: n < MOST_LINES ? colour(n) : UNKNOWN }, hovertemplate: "%{y:.3~r} at %{x} s",
  }));
  draw("allan", curves.reverse(), {
    xaxis: logAxis("averaging time (s)"), yaxis: logAxis("Allan deviation (parts in 10⁹)"),
    legend: { ...TOP_LEGEND, traceorder: "reversed" }, height: 340, showlegend: true,
  });
  const { intervals, errors, noise } = clocks;
  const methods = Object.entries(errors).map(([name, y], n) => ({
    name, x: intervals, y, mode: "lines+markers", line: { color: colour(n) }, hovertemplate: "%{y:.3~r} cm at %{x:.3~r} s",
  }));
  const floor = { name: "the radios' noise", x: intervals, y: intervals.map(() => noise), mode: "lines", line: { color: TRUTH, dash: "dash" } };
  draw("timing", intervals.length ? [...methods, floor] : [], {
    xaxis: logAxis("beacon interval (s)"), yaxis: logAxis("timing error (cm RMS)"), height: 340, showlegend: true,
  });
}
