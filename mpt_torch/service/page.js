"use strict";
// Names come from the site file and the detector, so they are only ever set as text.

const HINTS = {
  line: "Click the two ends of the line. A crossing along the arrow counts as right, and one against it as left.",
  zone: "Click the corners of the zone, in order around it.",
  ignore: "Click the corners of the area. A detection whose centre is inside is dropped.",
};
const PICTURE_PAUSE = 200, STATE_PAUSE = 1000, EVENTS_SHOWN = 12;
const cameras = new Map();
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const clock = (seconds) => new Date(seconds * 1000).toLocaleString();

async function ask(path, options) {
  // Without the login that the page's own address may carry, which fetch refuses.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(15000), ...options });
  if (!response.ok) throw new Error((await response.json().catch(() => ({}))).detail ?? `status ${response.status}`);
  return response;
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function figure(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// `unit` is the size of a letter, in the camera's pixels.
function shape({ kind, name, points }, unit) {
  const group = figure("g", { class: kind }, figure(kind === "line" ? "polyline" : "polygon", { points: points.join(" ") }));
  let [x, y] = [0, 1].map((axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length);
  if (kind === "line" && points.length === 2) {
    const [[x1, y1], [x2, y2]] = points, length = Math.hypot(x2 - x1, y2 - y1) || 1;
    const [alongX, alongY] = [(x2 - x1) / length * unit, (y2 - y1) / length * unit];
    const at = (forward, along) => [x - alongY * forward + alongX * along, y + alongX * forward + alongY * along];
    group.append(figure("polyline", { points: [at(0, 0), at(1.6, 0), at(1.1, 0.4), at(1.6, 0), at(1.1, -0.4)].join(" ") }));
    [x, y] = [x - (x2 - x1) / 4, y - (y2 - y1) / 4];
  }
  if (name) group.append(figure("text", { x, y, "font-size": unit }, name));
  return group;
}

class Camera {
  constructor(name) {
    this.name = name;
    this.card = document.getElementById("camera").content.firstElementChild.cloneNode(true);
    this.draft = null;
    this.part("h2").textContent = name;
    this.part(".enlarge").onclick = () => this.enlarge(!this.card.classList.contains("large"));
    for (const button of this.card.querySelectorAll("[data-kind]")) {
      button.onclick = () => this.draw({ kind: button.dataset.kind, name: "", points: [] });
    }
    this.part("svg").onclick = (click) => this.addPoint(click);
    this.part(".undo").onclick = () => { this.draft.points.pop(); this.showDraft(); };
    this.part(".cancel").onclick = () => this.draw(null);
    this.card.onkeydown = (key) => { if (key.key === "Escape") this.draw(null); };
    this.part("form").onsubmit = async (submit) => {
      submit.preventDefault();
      if (await this.send("POST", { ...this.draft, name: this.part("input").value })) this.draw(null);
    };
  }

  part(selector) { return this.card.querySelector(selector); }

  get unit() { return 14 * this.source.width / (this.part(".view").clientWidth || 400); }

  enlarge(large) {
    this.card.classList.toggle("large", large);
    this.part(".enlarge").textContent = large ? "Shrink" : "Enlarge";
    this.show(this.source);
  }

  show(source) {
    this.source = source;
    const live = source.state === "live";
    this.part(".state").textContent = this.part(".state").dataset.state = source.state;
    const since = source.last_frame ? ` since ${clock(source.last_frame)}` : "";
    this.part(".cover").textContent = live ? "" : `No data${since}${source.reason ? `: ${source.reason}` : ""}`;
    this.part(".health").textContent = (live ? `${source.in_view} in view, ${source.frame_rate.toFixed(1)} frames a second, ` : "")
      + `${source.frames.toLocaleString()} tracked, ${source.dropped.toLocaleString()} dropped`;
    for (const button of this.card.querySelectorAll("[data-kind]")) button.disabled = !source.width;
    if (source.width) {
      this.part(".view").style.aspectRatio = `${source.width} / ${source.height}`;
      this.part("svg").setAttribute("viewBox", `0 0 ${source.width} ${source.height}`);
      this.part(".regions").replaceChildren(...source.regions.map((region) => shape(region, this.unit)));
    }
    // The rows stay while only their counts change, so that a button is not replaced under the pointer.
    const rows = this.part(".counts"), regions = JSON.stringify(source.regions);
    if (regions !== this.listed) rows.replaceChildren(...source.regions.map((region) => this.row(region)));
    this.listed = regions;
    source.regions.forEach((region, at) => { rows.children[at].children[1].textContent = this.counts(region); });
  }

  row({ kind, name, points, own }) {
    const remove = element("button", "Remove");
    remove.disabled = !own;
    remove.title = own ? "" : "It applies to other sources too, so change it in the site file.";
    remove.onclick = () => confirm(`Remove ${name || "this area"}?`) && this.send("DELETE", { kind, name, points });
    return element("tr", element("td", name || "Ignored area"), element("td"), element("td", remove));
  }

  counts({ kind, name }) {
    const { today, present } = this.source;
    if (kind === "line") return `today ${Object.entries(today.crossings[name]).map(([way, n]) => `${n} ${way}`).join(", ")}`;
    return kind === "zone" ? `today ${today.visits[name]} visits, now ${present[name] ?? "no data"}` : "";
  }

  draw(draft) {
    this.draft = draft;
    this.card.classList.toggle("drawing", Boolean(draft));
    this.part("form").hidden = !draft;
    this.part(".tools").hidden = Boolean(draft);
    this.part(".error").textContent = this.part("input").value = "";
    if (draft) {
      this.part(".hint").textContent = HINTS[draft.kind];
      this.part("input").hidden = draft.kind === "ignore";
      this.part("input").required = draft.kind !== "ignore";
    }
    this.showDraft();
  }

  addPoint(click) {
    if (!this.draft) return;
    const box = this.part("svg").getBoundingClientRect(), { points, kind } = this.draft;
    if (kind === "line" && points.length === 2) points.length = 0;
    points.push([
      Math.round((click.clientX - box.left) / box.width * this.source.width),
      Math.round((click.clientY - box.top) / box.height * this.source.height),
    ]);
    this.showDraft();
    this.part("input").focus({ preventScroll: true });
  }

  showDraft() {
    const points = this.draft?.points ?? [];
    this.part(".draft").replaceChildren();
    this.part(".save").disabled = points.length < (this.draft?.kind === "line" ? 2 : 3);
    if (!points.length) return;
    const drawn = shape(this.draft, this.unit);
    drawn.append(...points.map(([cx, cy]) => figure("circle", { cx, cy, r: this.unit / 3 })));
    this.part(".draft").append(drawn);
  }

  async send(method, region) {
    const body = JSON.stringify({ source: this.name, ...region });
    try {
      await ask("api/regions", { method, body, headers: { "Content-Type": "application/json" } });
      this.part(".error").textContent = "";
      return true;
    } catch (error) {
      this.part(".error").textContent = `Nothing was changed: ${error.message}.`;
      return false;
    }
  }

  // One picture at a time, and only while it can be seen, so that a slow link or many cameras cost no more.
  async follow() {
    const image = this.part("img");
    while (this.card.isConnected) {
      const box = image.getBoundingClientRect(), visible = !document.hidden && box.bottom > 0 && box.top < innerHeight;
      if (visible && this.source.width && (this.source.state === "live" || !image.src)) {
        try {
          const picture = await (await ask(`api/picture?source=${encodeURIComponent(this.name)}`)).blob(), old = image.src;
          image.src = URL.createObjectURL(picture);
          await image.decode().finally(() => URL.revokeObjectURL(old));
        } catch {
          await pause(STATE_PAUSE);
        }
      }
      await pause(PICTURE_PAUSE * Math.max(1, cameras.size / 4));
    }
  }
}

function showSources(sources) {
  const names = new Set(sources.map((source) => source.name));
  for (const [name, camera] of cameras) {
    if (!names.has(name)) { camera.card.remove(); cameras.delete(name); }
  }
  for (const source of sources) {
    const known = cameras.get(source.name), camera = known ?? new Camera(source.name);
    if (!known) document.getElementById("cameras").append(camera.card);
    cameras.set(source.name, camera);
    camera.show(source);
    if (!known) camera.follow();
  }
}

function sentence(event) {
  const who = `${event.class_name ?? "track"} ${event.id}`;
  if (event.kind === "crossing") return `${who} crossed ${event.name}: ${event.direction}`;
  if (event.kind === "visit") return `${who} spent ${event.seconds.toFixed(1)} s in ${event.name}`;
  return event.kind === "outage" ? `outage: ${event.reason}` : `back after ${event.seconds.toFixed(1)} s`;
}

async function refresh() {
  const json = async (path) => (await ask(path)).json();
  let faults;
  try {
    const [sources, status] = await Promise.all([json("api/sources"), json("api/status")]);
    const events = await json(`api/events?after=${Math.max(status.last_event - EVENTS_SHOWN, 0)}&limit=${EVENTS_SHOWN}`);
    showSources(sources);
    const live = sources.filter((source) => source.state === "live").length;
    document.getElementById("summary").textContent = sources.length
      ? `${live} of ${sources.length} live${status.blur ? ", blurred" : ""}`
      : "Give a source of the site file an address, and it appears here.";
    const cells = (event) => [clock(event.time), event.source, sentence(event)].map((text) => element("td", text));
    document.getElementById("events").replaceChildren(...events.reverse().map((event) => element("tr", ...cells(event))));
    faults = status.faults;
  } catch (error) {
    faults = [`The service does not answer, so this page is out of date (${error.message}).`];
  }
  document.getElementById("faults").replaceChildren(...faults.map((fault) => element("li", fault)));
  setTimeout(refresh, STATE_PAUSE);
}

refresh();
