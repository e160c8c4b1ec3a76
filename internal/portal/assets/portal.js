// Live updates, copy buttons, local times and folding fields. Every page works without this file.
"use strict";

const address = document.body.dataset.address;
document.documentElement.classList.add("scripted");

// A reload then fetches the page, and neither repeats a form nor shows a secret again.
if (address) history.replaceState(null, "", address + location.hash);

document.addEventListener("click", async (event) => {
  const button = event.target.closest("[data-copy]");
  if (!button) return;
  const source = document.getElementById(button.dataset.copy);
  const label = (button.dataset.label ??= button.textContent);
  let outcome = "Copied";
  try {
    await navigator.clipboard.writeText(source.textContent);
  } catch {
    // Plain http, or a frame that may not use the clipboard.
    source.closest("details")?.setAttribute("open", "");
    getSelection().selectAllChildren(source);
    if (!document.execCommand("copy")) outcome = "Selected";
  }
  button.textContent = document.getElementById("announce").textContent = outcome;
  setTimeout(() => (button.textContent = label), 2000);
});

// The server writes times in UTC.
const localTime = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", timeZoneName: "short" });

function localise(root) {
  for (const time of root.querySelectorAll("time[datetime]")) {
    time["local" in time.dataset ? "textContent" : "title"] = localTime.format(new Date(time.dateTime));
  }
  for (const zone of root.querySelectorAll("[data-zone]")) zone.textContent = localTime.resolvedOptions().timeZone;
}
localise(document);

for (const input of document.querySelectorAll('input[type="datetime-local"]')) {
  if (input.defaultValue) {
    const at = new Date(input.defaultValue + "Z");
    if (!isNaN(at)) input.value = new Date(at - at.getTimezoneOffset() * 60000).toISOString().slice(0, 16);
  }
  input.form.addEventListener("formdata", ({ formData }) => {
    if (input.value) formData.set(input.name, new Date(input.value).toISOString());
  });
}

// A field with data-when="name=a b" applies only while that other field is a or b.
for (const field of document.querySelectorAll("[data-when]")) {
  const [name, values] = field.dataset.when.split("=");
  const other = document.getElementById("f-" + name);
  const follow = () => (field.hidden = !values.split(" ").includes(other.value) && !field.querySelector("[aria-invalid]"));
  other.addEventListener("change", follow);
  follow();
}

// The language that was last unfolded is the reader's. A frame may have no storage.
for (const sample of document.querySelectorAll("[data-language]")) {
  try {
    if (localStorage.getItem("language") === sample.dataset.language) sample.open = true;
    sample.querySelector("summary").addEventListener("click", () => localStorage.setItem("language", sample.dataset.language));
  } catch {
    break;
  }
}

// morph makes a node like another and keeps the nodes that are alike already, so that focus,
// scrolling and unfolded details survive an update.
function morph(node, fresh) {
  if (node.nodeType !== Node.ELEMENT_NODE) {
    if (node.nodeValue !== fresh.nodeValue) node.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of new Set([...node.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === node.getAttribute(name)) continue;
    if (value === null) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  const wanted = [...fresh.childNodes];
  const keys = new Set(wanted.map(key));
  let at = node.firstChild;
  const drop = () => {
    const gone = at;
    at = at.nextSibling;
    gone.remove();
  };
  for (const child of wanted) {
    while (at && (!keys.has(key(at)) || (at.nodeType === Node.TEXT_NODE && child.nodeType !== Node.TEXT_NODE))) drop();
    if (at && key(at) === key(child)) {
      morph(at, child);
      at = at.nextSibling;
    } else {
      node.insertBefore(child, at);
    }
  }
  while (at) drop();
}

// key keeps a button or a row from turning into another one under the user's hand.
function key(node) {
  if (node.nodeType !== Node.ELEMENT_NODE) return node.nodeName;
  const row = node.matches("tr, li") ? node.querySelector("a.row, details") : null;
  return [node.nodeName, node.id, node.getAttribute("action"), row?.getAttribute("href"), row?.id].join(" ");
}

function keepLive(toggle) {
  const interval = 2000;
  const headers = "framed" in document.body.dataset ? { "X-Portal-Frame": "1" } : {};
  let paused = false;
  const show = (state) => (toggle.textContent = toggle.dataset.state = state);
  toggle.hidden = false;
  toggle.addEventListener("click", () => show((paused = !paused) ? "Paused" : "Live"));

  async function update() {
    const response = await fetch(address, { headers, signal: AbortSignal.timeout(30000) });
    // The session has ended, or what the page shows has gone: the server's page says which.
    if (response.redirected || [401, 403, 404].includes(response.status)) return location.replace(address);
    if (!response.ok) throw new Error(response.statusText);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    if (paused) return;
    localise(page);
    const selection = getSelection();
    for (const region of document.querySelectorAll("[data-live]")) {
      const fresh = page.getElementById(region.id);
      if (fresh && (selection.isCollapsed || !region.contains(selection.anchorNode))) morph(region, fresh);
    }
    show("Live");
  }

  async function tick() {
    const began = performance.now();
    if (!paused && !document.hidden) await update().catch(() => paused || show("Reconnecting"));
    setTimeout(tick, Math.max(interval, 3 * (performance.now() - began))); // a slow hub is asked less
  }
  setTimeout(tick, interval);
}

const toggle = document.getElementById("live");
if (toggle) keepLive(toggle);
