// Shows the coordinates under the pointer, and turns clicked points into an option and a part of a site file.
const made = (tag, properties) => Object.assign(document.createElement(tag), properties);
const HINTS = {
  count: "Click two points on a map for a line, and three or more for a zone.",
  ignore: "Click three or more corners around what the detector is to ignore.",
  ground: "Click four or more points of the ground, far apart, and give the place of each in metres.",
};

for (const picker of document.querySelectorAll(".picked")) {
  const section = picker.closest("section");
  const [kind, output, clear, places, yaml] = ["select", "output", "button", "ol", "pre"].map((tag) =>
    picker.querySelector(tag),
  );
  let points = [];

  // The lines of a source's entry in a site file, or none while points are missing.
  const entry = () => {
    const corners = `[${points.map((point) => `[${point.join(", ")}]`).join(", ")}]`;
    if (kind.value === "ignore") return points.length > 2 ? ["ignore:", `  - ${corners}`] : [];
    if (kind.value === "count") return points.length > 1 ? [points.length > 2 ? "zones:" : "lines:", `  NAME: ${corners}`] : [];
    const metres = [...places.children].map((item) => [...item.querySelectorAll("input")].map((own) => own.value || "?"));
    const rows = points.map((point, at) => `    - [${[...point, ...metres[at]].join(", ")}]`);
    return rows.length ? ["ground:", "  points:", ...rows] : [];
  };
  const show = () => {
    const isOption = kind.value === "count" && points.length;
    output.textContent = isOption ? `${points.length > 2 ? "--zone" : "--line"} NAME=${points}` : HINTS[kind.value];
    output.className = isOption ? "option" : "";
    const lines = entry().map((line) => `    ${line}`);
    yaml.textContent = ["sources:", `  ${JSON.stringify(picker.dataset.source)}:`, ...lines].join("\n");
    yaml.hidden = !lines.length;
    places.hidden = kind.value !== "ground";
    clear.hidden = !points.length;
  };
  const reset = () => {
    points = [];
    places.replaceChildren();
    section.querySelectorAll(".dot").forEach((dot) => dot.remove());
    show();
  };
  clear.addEventListener("click", reset);
  kind.addEventListener("change", reset);
  places.addEventListener("input", show);
  show();

  for (const map of section.querySelectorAll(".map[data-extent]")) {
    const [left, top, right, bottom] = map.dataset.extent.split(" ").map(Number);
    // Moves a marker to the event's place, and gives that place as [x, y].
    const place = (marker, event) => {
      const box = map.getBoundingClientRect();
      const across = (event.clientX - box.left) / box.width;
      const down = (event.clientY - box.top) / box.height;
      Object.assign(marker.style, { left: `${100 * across}%`, top: `${100 * down}%` });
      map.append(marker);
      const point = [left + across * (right - left), top + down * (bottom - top)];
      return point.map((value) => Number(value.toFixed(map.dataset.digits)));
    };
    const pointer = made("span", { className: "pointer" });
    map.addEventListener("mousemove", (event) => (pointer.textContent = place(pointer, event)));
    map.addEventListener("mouseleave", () => pointer.remove());
    map.addEventListener("click", (event) => {
      points.push(place(made("span", { className: "dot", textContent: points.length + 1 }), event));
      const item = places.appendChild(made("li", { textContent: `pixel ${points.at(-1).join(", ")} is at ` }));
      item.append(...["x", "y"].map((axis) => made("input", { type: "number", step: "any", placeholder: `${axis} in m` })));
      show();
    });
  }
}
