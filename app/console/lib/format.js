// Numbers, times and hashes in words.

/** @param {number} value */
export function number(value) {
  return value.toLocaleString("en");
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * With as many decimals as it takes for a change not to read as none.
 * @param {number} value
 * @param {number} decimals
 */
export function signed(value, decimals = 2) {
  const size = Math.abs(value);
  const needed = size === 0 ? 0 : Math.min(6, Math.ceil(-Math.log10(size)));
  return `${value < 0 ? "−" : "+"}${size.toFixed(Math.max(decimals, needed))}`;
}

/** @param {number} ratio */
export function percent(ratio) {
  return ratio > 0 && ratio < 0.001 ? "<0.1%" : `${(100 * ratio).toFixed(1)}%`;
}

/** @param {number} size */
export function bytes(size) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(size, 1)) / 10));
  return `${(size / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

/**
 * Cuts each hash in a text to twelve digits.
 * @param {string} text
 */
export function shortHashes(text) {
  return text.replace(/\b([0-9a-f]{12})[0-9a-f]{20,}\b/g, "$1");
}

/** @param {string} time */
export function ageInDays(time) {
  return Math.floor((Date.now() - Date.parse(time)) / 86_400_000);
}

/** @param {string} time */
export function ago(time) {
  const minutes = Math.floor((Date.now() - Date.parse(time)) / 60_000);
  if (minutes < 1) return "just now";
  if (minutes < 60) return `${minutes} min ago`;
  return `${minutes < 1440 ? counted(Math.floor(minutes / 60), "hour") : counted(ageInDays(time), "day")} ago`;
}

/**
 * A name from the API, such as `under_investigation`, as words.
 * @param {string} name
 */
export function words(name) {
  return sentence(name.replace(/[-_]/g, " "));
}

/** @param {string} text */
export function sentence(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * @param {string} wanted
 * @param {string[]} fields
 */
export function mentions(wanted, fields) {
  const part = wanted.trim().toLowerCase();
  return fields.some((field) => field.toLowerCase().includes(part));
}
