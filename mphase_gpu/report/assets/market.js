// The volatile share above a heat map of the stocks, group by group. Each column is a bin of rows.
(async () => {
  await library;
  const clock = await loadClock(), width = clock.length, count = data.names.length;
  const share = Array.from(new Float32Array(await unpack(data.share)));
  const cells = new Int8Array(await unpack(data.heat)), x = share.map((_, bin) => bin);
  const z = data.names.map((_, stock) => Array.from(cells.subarray(stock * width, (stock + 1) * width), cell => cell < 0 ? null : cell));
  const times = x.map(clock.name), height = Math.min(60 + 18 * count, 720), total = height + 150;
  const label = stock => (data.groups[stock] ? `${data.groups[stock]} · ` : "") + short(data.names[stock], isNarrow() ? 8 : 24);
  const borders = data.groups.flatMap((group, stock) => stock && group !== data.groups[stock - 1] ? [stock - 0.5] : []);
  const traces = [
    { x, y: share, text: times, fill: "tozeroy", mode: "lines", line: { color: "#222", width: 1 },
      hovertemplate: `%{text}<br>%{y:.0%} of the stocks are ${data.word}<extra></extra>` },
    { type: "heatmap", z, yaxis: "y2", zmin: 0, zmax: 100, colorscale: [[0, "#cfe3f1"], [1, data.color]],
      showscale: false, hoverinfo: "none", hoverongaps: false },
  ];

  function figure(_, fresh) {
    const range = fresh ? [count - 0.5, -0.5] : chart.layout.yaxis2.range;
    const shown = data.names.map((_, stock) => stock).filter(stock => stock >= range[1] && stock <= range[0]);
    const named = shown.filter((_, at) => at % Math.ceil(shown.length / (height / 14)) === 0);
    const line = y => ({ type: "line", xref: "paper", x0: 0, x1: 1, yref: "y2", y0: y, y1: y, line: { color: "#222", width: 1 } });
    return { traces, layout: {
      height: total + 54, margin: { l: 50, r: 14, t: 10, b: 44 }, showlegend: false, hovermode: "closest",
      hoverlabel: { bgcolor: "white" }, xaxis: { anchor: "y2", showgrid: false },
      yaxis: { domain: [1 - 130 / total, 1], range: [0, 1], tickformat: ".0%", fixedrange: true, title: { text: data.word, font: { size: 12 } } },
      yaxis2: { domain: [0, height / total], range, tickvals: named, ticktext: named.map(label), automargin: true,
        tickfont: { size: 11 }, showgrid: false, zeroline: false },
      shapes: borders.filter(y => y >= range[1] && y <= range[0]).slice(0, shown.length > 300 ? 0 : 150).map(line),
    } };
  }

  await zoomable(clock, figure);
  // A text for every cell would take more memory than the map itself.
  const readout = document.getElementById("readout");
  chart.on("plotly_hover", ({ points: [{ x: bin, y: stock, z: value }] }) => {
    if (value !== undefined) readout.textContent = `${data.names[stock]}, ${times[bin]}: ${data.word} ${value}% of the time`;
  });
})();
