// Keeps a page current. The user's choices live in the address; a new choice, or a change on the
// server, fetches that address again and patches the page in place, so zoom, focus and scroll stay.
"use strict";

const POLL_MS = 2000;
const PATIENCE_MS = 10000;
const REPLAY_MS = 12000;

let fetching = null;
let choices = 0; // Counts the user's choices, to tell whether an answer is already out of date.
let outdated = false;
let lastContact = new Date();

// This script runs before Plotly has loaded, so that no early choice goes unheard.
const ready = new Promise((done) => addEventListener("DOMContentLoaded", done));

const byId = (id) => document.getElementById(id);
const pause = (ms) => new Promise((done) => setTimeout(done, ms));
const get = (url) => fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });

// Patching

function patch(old, fresh, syncControls) {
  if (old.nodeName !== fresh.nodeName || old.id !== fresh.id) {
    discardCharts(old);
    old.replaceWith(fresh);
  } else if (!(old instanceof Element)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
  } else if (fresh.dataset.figure) {
    old.dataset.figure = fresh.dataset.figure;
    old.ariaLabel = fresh.ariaLabel;
  } else {
    const { value, checked } = fresh;
    patchAttributes(old, fresh);
    patchChildren(old, fresh, syncControls);
    const typing = old.type === "date" && old === document.activeElement;
    if (syncControls && !typing && old.matches("input, select")) {
      if (old.value !== value) old.value = value;
      old.checked = checked;
    }
  }
}

function patchAttributes(old, fresh) {
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
}

function patchChildren(old, fresh, syncControls) {
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  freshes.forEach((node, n) => (olds[n] ? patch(olds[n], node, syncControls) : old.append(node)));
  for (const extra of olds.slice(freshes.length)) {
    discardCharts(extra);
    extra.remove();
  }
}

// Fetching

function notify(message) {
  outdated = Boolean(message);
  document.body.classList.toggle("outdated", outdated);
  Object.assign(byId("notice"), { hidden: !outdated, textContent: message });
}

function lost() {
  const time = lastContact.toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "long" });
  notify(`No answer from the server since ${time}. What you see may be out of date. Retrying.`);
}

async function load() {
  await ready;
  let asked;
  do {
    asked = choices;
    const response = await get(location.origin + location.pathname + location.search);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    if (!response.ok) {
      notify(page.getElementById("error")?.textContent ?? `Server error ${response.status}.`);
      continue;
    }
    notify("");
    for (const part of [".bar", "main"]) {
      patch(document.querySelector(part), page.querySelector(part), asked === choices);
    }
    markTables();
    await drawCharts();
  } while (asked !== choices);
}

function refresh() {
  fetching ??= load()
    .catch(lost)
    .finally(() => (fetching = null));
  return fetching;
}

async function watch() {
  try {
    const response = await get(`${location.origin}/_/pulse`);
    const pulse = await response.json();
    lastContact = new Date();
    if (outdated || pulse !== byId("now").dataset.pulse) await refresh();
  } catch {
    lost();
  }
  setTimeout(watch, POLL_MS);
}

// Choosing

function choose(changes) {
  const url = new URL(location.href);
  for (const [name, values] of Object.entries(changes)) {
    url.searchParams.delete(name);
    for (const value of [values].flat()) if (value) url.searchParams.append(name, value);
  }
  history.replaceState(null, "", url);
  choices += 1;
  return refresh();
}

function slide(position) {
  const slider = byId("checkpoint");
  const times = JSON.parse(slider.dataset.times);
  // On the newest checkpoint, at its right end, the slider follows each new one.
  const follows = position === times.length - 1 && times[position] === slider.dataset.latest;
  return choose(follows ? { at: "", session: "" } : { at: times[position], session: slider.dataset.session });
}

let replaying = null;

function stopReplay() {
  replaying = null;
  document.body.classList.remove("replaying");
}

async function replay() {
  const [last, from] = [Number(byId("checkpoint").max), Number(byId("checkpoint").value)];
  const stride = Math.ceil(last / 48) || 1;
  const run = (replaying = {});
  document.body.classList.add("replaying");
  for (let at = from < last ? from : 0; replaying === run; at += stride) {
    await Promise.all([slide(Math.min(at, last)), pause(Math.min(600, (REPLAY_MS * stride) / last))]);
    if (replaying === run && (at >= last || outdated)) stopReplay();
  }
}

document.addEventListener("input", ({ target }) => {
  const { name, value } = target;
  if (target.id === "checkpoint") {
    stopReplay();
    slide(Number(value));
  } else if (name === "book") {
    location.assign(target.selectedOptions[0].dataset.address);
  } else if (name === "show") {
    choose({ show: [...document.querySelectorAll("[name=show]:checked")].map((box) => box.value) });
  } else if (name === "session") {
    stopReplay();
    if (target.validity.valid) choose({ session: value, at: "" });
  } else if (name) {
    choose({ [name]: value });
  }
});

document.addEventListener("click", ({ target }) => {
  if (target.id === "play") (replaying ? stopReplay : replay)();
});

ready.then(watch);
