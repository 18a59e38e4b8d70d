// Shows the coordinates under the pointer, and turns clicked points into a --line or --zone option.
for (const section of document.querySelectorAll("section")) {
  const output = section.querySelector("output");
  const clear = section.querySelector("button");
  const hint = output.textContent;
  let points = [];

  const show = () => {
    const option = `${points.length > 2 ? "--zone" : "--line"} NAME=${points.join(",")}`;
    output.textContent = points.length ? option : hint;
    output.className = points.length ? "option" : "";
    clear.hidden = !points.length;
  };
  clear.addEventListener("click", () => {
    points = [];
    section.querySelectorAll(".dot").forEach((dot) => dot.remove());
    show();
  });

  for (const map of section.querySelectorAll(".map")) {
    const [left, top, right, bottom] = map.dataset.extent.split(" ").map(Number);
    // Moves a marker to the event's place, and gives that place as "x,y".
    const place = (marker, event) => {
      const box = map.getBoundingClientRect();
      const across = (event.clientX - box.left) / box.width;
      const down = (event.clientY - box.top) / box.height;
      Object.assign(marker.style, { left: `${100 * across}%`, top: `${100 * down}%` });
      map.append(marker);
      const point = [left + across * (right - left), top + down * (bottom - top)];
      return point.map((value) => Number(value.toFixed(map.dataset.digits))).join(",");
    };
    const marker = (className) => Object.assign(document.createElement("span"), { className });
    const pointer = marker("pointer");
    map.addEventListener("mousemove", (event) => (pointer.textContent = place(pointer, event)));
    map.addEventListener("mouseleave", () => pointer.remove());
    map.addEventListener("click", (event) => {
      points.push(place(marker("dot"), event));
      show();
    });
  }
}
