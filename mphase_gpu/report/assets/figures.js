// The smaller figures. One that is folded away is drawn when it is unfolded.
library.then(() => {
  function draw() {
    for (const plot of document.querySelectorAll(".plot:not(.js-plotly-plot)")) {
      if (plot.closest("details:not([open])")) continue;
      const { traces, layout } = JSON.parse(plot.nextElementSibling.textContent);
      for (const axis of [layout.xaxis, layout.yaxis]) {
        Object.assign(axis, { automargin: true, fixedrange: true, zeroline: false });
        if (axis.name) axis.title = { text: short(axis.name, 28), standoff: 4 };
      }
      Plotly.newPlot(plot, traces, {
        height: 280, margin: { l: 10, r: 10, t: 10, b: 10 }, font: FONT, hovermode: "closest",
        legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" }, ...layout,
      }, CONFIG);
    }
  }
  draw();
  document.addEventListener("toggle", draw, true);
});
