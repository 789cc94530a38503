// Names come from users' files, so everything is added as text and never parsed as markup.
"use strict";

const POLL_MS = 500;
const SVG_TAGS = ["svg", "path", "text"];
const byId = (id) => document.getElementById(id);
const whole = (number) => Math.round(number).toLocaleString("en");
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

function make(tag, attributes, ...children) {
  const space = SVG_TAGS.includes(tag) ? "http://www.w3.org/2000/svg" : "http://www.w3.org/1999/xhtml";
  const element = document.createElementNS(space, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function showTotals(state) {
  const latency = state.history.at(-1)[1];
  const totals = {
    "Speed": `${state.speed.toFixed(2)} × real time`,
    "Latency": latency === null ? "–" : `${latency.toFixed(2)} ms`,
    "Blocks delivered": whole(state.delivered),
    "Lacking a radio": whole(state.degraded),
    "Dropped": whole(sum(Object.values(state.dropped))),
  };
  const entry = ([name, value]) => make("div", {}, make("dt", {}, name), make("dd", {}, value));
  byId("totals").replaceChildren(...Object.entries(totals).map(entry));
  const causes = Object.entries(state.dropped).map(([cause, count]) => `${whole(count)} ${cause}`);
  byId("causes").textContent = `Blocks a second. So far: ${causes.join(", ") || "none"}.`;
}

function showUsers(state) {
  const values = Int8Array.from(atob(state.points), (letter) => letter.charCodeAt(0)); // [user][point][I, Q]
  const shown = state.sinr_db.length;
  const length = values.length / shown;
  const figure = (sinr, user) => {
    let dots = "";
    for (let at = user * length; sinr !== null && at < (user + 1) * length; at += 2) {
      dots += `M${values[at]} ${-values[at + 1]}h0`;
    }
    const label = [make("span", {}, `User ${user}`), make("b", {}, sinr === null ? "silent" : `${sinr.toFixed(1)} dB`)];
    const axes = make("path", { class: "grid", d: "M-128 0H128M0 -128V128" });
    const plot = make("svg", { viewBox: "-128 -128 256 256" }, axes, make("path", { class: "points", d: dots }));
    return make("figure", {}, make("figcaption", {}, ...label), ...(length ? [plot] : []));
  };
  byId("users").replaceChildren(...state.sinr_db.map(figure));
  byId("users").classList.toggle("many", shown > 16);
  const some = shown < state.users ? ` The first ${shown} of ${state.users} users are shown.` : "";
  byId("users-note").textContent = shown
    ? `Recent estimates, and the SINR that the receiver states for them.${some}`
    : "No estimates have reached the sink.";
}

function showChart(id, history, columns) {
  const [left, right, top, bottom] = [48, 356, 8, 78];
  const [start, end] = [history[0][0], Math.max(history.at(-1)[0], history[0][0] + 10)];
  const largest = Math.max(...history.flatMap((row) => Object.values(columns).map((column) => row[column]))) || 1;
  const decade = 10 ** Math.floor(Math.log10(largest));
  const most = decade * [1, 2, 5, 10].find((step) => step * decade >= largest);
  const place = (time, value) =>
    `${left + ((right - left) * (time - start)) / (end - start)} ${bottom - ((bottom - top) * value) / most}`;
  const line = ([style, column]) => {
    const step = (row, at) => `${at && history[at - 1][column] !== null ? "L" : "M"}${place(row[0], row[column])}h0`;
    return make("path", { class: style, d: history.map((row, at) => (row[column] === null ? "" : step(row, at))).join("") });
  };
  const label = (x, y, anchor, text) => make("text", { x, y, "text-anchor": anchor }, text);
  byId(id).replaceChildren(
    make("path", { class: "grid", d: `M${left} ${top}H${right}M${left} ${bottom}H${right}` }),
    label(left - 6, top + 4, "end", most.toLocaleString("en")),
    label(left - 6, bottom + 4, "end", "0"),
    label(left, bottom + 15, "start", `${whole(start)} s`),
    label(right, bottom + 15, "end", `${whole(end)} s`),
    ...Object.entries(columns).map(line),
  );
}

function show(state) {
  document.title = `${state.flowgraph} – rxpipe`;
  byId("flowgraph").textContent = state.flowgraph;
  byId("air").textContent = state.air;
  byId("status").textContent = state.started ? "Live" : "Waiting for the stream";
  if (!state.started) return;
  showTotals(state);
  showUsers(state);
  showChart("latency", state.history, { faint: 2, first: 1 });
  showChart("drops", state.history, { first: 3 });
  const radio = (condition, number) => make("li", { class: condition }, `Radio ${number}: ${condition}`);
  byId("radios").replaceChildren(...state.radios.map(radio));
  const row = ([name, worker, load]) => {
    const cells = [name, worker, make("progress", { value: load }), `${whole(100 * load)} %`];
    return make("tr", {}, ...cells.map((cell) => make("td", {}, cell)));
  };
  byId("loads").replaceChildren(...state.loads.map(row));
}

async function poll() {
  const state = await fetch("state").then((answer) => answer.json()).catch(() => null);
  document.body.classList.toggle("ended", !state);
  if (state) show(state);
  else byId("status").textContent = "The run has ended";
  setTimeout(poll, state ? POLL_MS : 4 * POLL_MS);
}

poll();
