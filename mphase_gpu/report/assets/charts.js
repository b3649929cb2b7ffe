// What both charts share. Rows are drawn side by side, so that nights and weekends take no space.
const chart = document.getElementById("chart");
const data = JSON.parse(document.getElementById("data").textContent);
const CONFIG = { responsive: true, displayModeBar: false, doubleClick: false, showTips: false };
const FONT = { family: "system-ui, sans-serif", color: "#222" };

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), character => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).arrayBuffer();
}

const library = (async () => {
  const script = document.createElement("script");
  script.textContent = new TextDecoder().decode(await unpack(document.getElementById("library").textContent));
  document.head.append(script);
})();

// Plotly reads some tags in any text, so a user's must have none.
const plain = text => text.replace(/[&<>%]/g, character => `&#${character.charCodeAt(0)};`);
const short = (text, most) => plain(text.length > most ? text.slice(0, most - 1) + "…" : text);
const isNarrow = () => chart.clientWidth < 600;

async function loadClock() {
  const times = new Float64Array(await unpack(data.steps));
  for (let row = 1; row < times.length; row++) times[row] += times[row - 1];
  const stamp = row => new Date(times[row]).toISOString().replace("T", " ");
  const name = row => data.letters ? stamp(row).slice(0, data.letters) : `row ${times[row]}`;

  // At the starts of years, months, days, hours or minutes: the longest that gives a few.
  function ticks([left, right]) {
    const first = Math.max(0, Math.ceil(left)), last = Math.min(times.length - 1, Math.floor(right));
    const most = Math.max(2, Math.floor((chart.clientWidth - 80) / 100));
    const thin = rows => rows.filter((_, at) => at % Math.ceil(rows.length / most) === 0);
    const every = Array.from({ length: last - first + 1 }, (_, at) => first + at);
    if (!data.letters) return { tickvals: thin(every), ticktext: thin(every).map(row => String(times[row])) };
    for (const letters of [4, 7, 10, 13, 16, data.letters].filter(letters => letters <= data.letters)) {
      const starts = [], key = row => stamp(row).slice(0, letters);
      for (let row = Math.max(first - 1, 0); key(row) !== key(last);) {
        let next = last;
        for (let low = row; next - low > 1;) {
          const middle = (low + next) >> 1;
          if (key(middle) === key(row)) low = middle; else next = middle;
        }
        starts.push(row = next);
      }
      if (starts.length >= Math.min(3, most) || letters === data.letters) {
        const text = row => letters <= 10 ? key(row) : `${name(row).slice(11)}<br>${stamp(row).slice(0, 10)}`;
        return { tickvals: thin(starts), ticktext: thin(starts).map(text) };
      }
    }
  }
  return { length: times.length, name, ticks };
}

// Draws `figure(span)` at first and after every zoom. Returns the function that shows a span of rows.
async function zoomable(clock, figure) {
  const whole = [-0.5, clock.length - 0.5];
  async function show([left, right], fresh = false) {
    const spare = Math.max(0, 2 - (right - left)) / 2;
    const span = [Math.max(left - spare, whole[0]), Math.min(right + spare, whole[1])];
    const { traces, layout } = figure(span, fresh);
    layout.xaxis = { range: span, ...clock.ticks(span), ticks: "outside", tickangle: 0, zeroline: false, ...layout.xaxis };
    await Plotly.react(chart, traces, { font: FONT, ...layout }, CONFIG);
  }
  await show(whole, true);
  chart.on("plotly_relayout", change => {
    if (Object.keys(change).some(key => /axis|autosize/.test(key))) show(chart.layout.xaxis.range);
  });
  chart.on("plotly_doubleclick", () => show(whole, true));
  document.getElementById("whole").onclick = () => show(whole, true);
  chart.dataset.ready = "true";
  return show;
}
