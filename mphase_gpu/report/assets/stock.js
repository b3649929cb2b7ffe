// A stock's columns shaded by phase, above its probabilities. Each zoom draws about as many rows as there are pixels.
(async () => {
  await library;
  const clock = await loadClock(), phases = new Int8Array(await unpack(data.phases));
  const load = async (text, kind) => new kind(await unpack(text));
  const lanes = await Promise.all(data.lanes.map(lane => load(lane.values, Float32Array)));
  const chances = await Promise.all(data.probabilities.map(text => load(text, Uint8Array)));
  const number = value => Number.isNaN(value) ? "blank" : String(Number(value.toPrecision(6)));

  function rowsOf(values, first, last) {
    const size = Math.ceil((last - first + 1) / 1200), rows = [];
    for (let start = first; start <= last; start += size) {
      let low = start, high = start;
      for (let row = start; row < Math.min(start + size, last + 1); row++) {
        if (values[row] < values[low]) low = row;
        if (values[row] > values[high]) high = row;
      }
      rows.push(...new Set([Math.min(low, high), Math.max(low, high)]));
    }
    return rows;
  }

  const describe = row => [
    `<b>${clock.name(row)}</b>` + (row >= data.fitted ? " (known at the time)" : " (hindsight)"),
    phases[row] < 0 ? "no phase" : data.names[phases[row]],
    ...lanes.map((values, lane) => `${short(data.lanes[lane].name, 28)}: ${number(values[row])}`),
    ...(phases[row] < 0 ? [] : chances.map((own, phase) => `probability of phase ${phase}: ${own[row]}%`)),
  ].join("<br>");

  // The mean of `value` over bins of rows, as steps.
  function steps(value, first, last) {
    const size = Math.ceil((last - first + 1) / 2400), x = [], y = [];
    for (let start = first; start <= last; start += size) {
      const stop = Math.min(start + size, last + 1);
      let sum = 0;
      for (let row = start; row < stop; row++) sum += value(row);
      x.push(start - 0.5, stop - 0.5);
      y.push(sum / (stop - start), sum / (stop - start));
    }
    return { x, y, mode: "none", hoverinfo: "skip" };
  }

  function figure(span) {
    const first = Math.max(0, Math.floor(span[0])), last = Math.min(clock.length - 1, Math.ceil(span[1]));
    const heights = [...lanes.map((_, lane) => lane ? 1 : 3), 0.9], total = heights.reduce((a, b) => a + b);
    const traces = [], layout = {
      height: 90 + 88 * total, margin: { l: isNarrow() ? 48 : 70, r: 14, t: 30, b: 44 }, hovermode: "x",
      hoverdistance: -1, plot_bgcolor: "rgba(0,0,0,0)", hoverlabel: { bgcolor: "white", align: "left" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false, traceorder: "normal" },
      xaxis: { anchor: `y${heights.length + 1}`, showgrid: false },
      yaxis: { domain: [lanes.length ? 0.9 / total : 0, 1], range: [0, 1], visible: false, fixedrange: true },
    };
    data.colors.forEach((color, phase) => {
      const shared = { name: data.names[phase], type: "scatter" };
      const shade = steps(row => phases[row] === phase, first, last);
      const chance = steps(row => chances[phase][row] / 100, first, last);
      traces.push({ ...shade, ...shared, stackgroup: "shade", fillcolor: color + "45" });
      traces.push({ ...chance, ...shared, stackgroup: "chance", fillcolor: color, showlegend: false, yaxis: `y${heights.length + 1}` });
    });
    let top = 1;
    heights.forEach((height, lane) => {
      const domain = [Math.max(top - (height - 0.12) / total, 0), top], isLast = lane === lanes.length;
      const title = { text: isLast ? "probability" : short(data.lanes[lane].name, 14), standoff: 4, font: { size: 12 } };
      top -= height / total;
      layout[`yaxis${lane + 2}`] = {
        domain, title, fixedrange: true, zeroline: false, gridcolor: "rgba(0,0,0,.08)", tickfont: { size: 11 },
        automargin: true, nticks: lane ? 4 : 8, ...(!lane && data.logarithmic && { type: "log" }), ...(isLast && { range: [0, 1], tickvals: [0, 0.5, 1] }),
      };
      const values = isLast ? null : lanes[lane], rows = rowsOf(values ?? phases, first, last);
      traces.push({
        x: rows, y: rows.map(row => values ? values[row] : 0.5), yaxis: `y${lane + 2}`, mode: "lines", showlegend: false,
        line: { color: "#222", width: isLast ? 0 : lane ? 0.7 : 1.2 }, text: rows.map(describe), hoverinfo: "text",
      });
    });
    if (data.fitted < clock.length) {
      layout.shapes = [{ type: "line", x0: data.fitted - 0.5, x1: data.fitted - 0.5, yref: "paper", y0: 0, y1: 1, line: { dash: "dot", width: 1 } }];
    }
    return { traces, layout };
  }

  const show = await zoomable(clock, figure);
  chart.on("plotly_click", ({ points }) => {
    let first = points[0].x, last = first;
    while (first > 0 && phases[first - 1] === phases[last]) first--;
    while (last < clock.length - 1 && phases[last + 1] === phases[first]) last++;
    const margin = Math.max(2, 0.08 * (last - first));
    show([first - margin, last + margin]);
  });
})();
