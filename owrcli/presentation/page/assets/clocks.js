// Each clock's Allan deviation, and the timing error against the beacon interval.
function drawClocks() {
  const { clocks } = data;
  // plotly would label 0.5, 5 and 50 all as 5.
  const ticks = [-4, -3, -2, -1, 0, 1, 2, 3, 4, 5].flatMap(power => [1, 2, 5].map(digit => Number(`${digit}e${power}`)));
  const logAxis = title => axis(title, { type: "log", tickvals: ticks, ticktext: ticks.map(String) });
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
