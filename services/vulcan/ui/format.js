// Writes numbers, times and mappings for people.

import { h } from "./dom.js";

const SECOND_MS = 1000;
const MINUTE_MS = 60 * SECOND_MS;
const HOUR_MS = 60 * MINUTE_MS;
const BYTE_UNITS = ["B", "KiB", "MiB", "GiB"];

/** Return text such as "12.5 ms" or "3 min", or "" where the duration is not known. */
export function duration(ms) {
  if (ms == null) return "";
  if (ms < SECOND_MS) return `${Number(ms.toPrecision(3))} ms`;
  if (ms < MINUTE_MS) return `${toOneDecimal(ms / SECOND_MS)} s`;
  if (ms < HOUR_MS) return `${toOneDecimal(ms / MINUTE_MS)} min`;
  return `${toOneDecimal(ms / HOUR_MS)} h`;
}

/** Return text such as "1.5 KiB". */
export function bytes(count) {
  let amount = count;
  let unit = 0;
  while (amount >= 1024 && unit < BYTE_UNITS.length - 1) {
    amount /= 1024;
    unit += 1;
  }
  return `${toOneDecimal(amount)} ${BYTE_UNITS[unit]}`;
}

/** Return an element with a timestamp in local time, and with its date unless that is today. Return "" for none. */
export function time(timestamp) {
  if (!timestamp) return "";
  const date = new Date(timestamp);
  const isToday = date.toDateString() === new Date().toDateString();
  const text = isToday ? date.toLocaleTimeString() : date.toLocaleString();
  return h("time", { datetime: timestamp, title: timestamp }, text);
}

/** Return text such as "a=1, b=2". */
export function pairs(object) {
  return Object.entries(object).map(([key, value]) => `${key}=${value}`).join(", ");
}

/** Round to one decimal. The result is a number, so that it is shown without a final ".0". */
function toOneDecimal(number) {
  return Number(number.toFixed(1));
}
