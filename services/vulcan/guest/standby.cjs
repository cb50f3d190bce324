// Loaded with --require before main.js. In a process that was started early, it waits here to be told
// the program's arguments and environment; Node then runs main.js by itself.
"use strict";

const fs = require("node:fs");

const LAUNCH_DESCRIPTOR = 3;
const READY_DESCRIPTOR = 4;
const RESIDENCE_DESCRIPTOR = 5;
const isStandby = Boolean(process.env.GUEST_STANDBY);

// Child processes and workers must not inherit this file.
process.execArgv.splice(process.execArgv.indexOf("--require"), 2);
delete require.cache[__filename];

// Node queues writes to a full pipe, and loses them at process.exit() or a kill.
for (const stream of [process.stdout, process.stderr]) stream._handle?.setBlocking?.(true);

// Taking V8 apart takes longer than a short program. Skip that where nobody could tell. An ES module is left
// to Node, which has yet to look for an await that never ended.
const exitListeners = process.listenerCount("exit");
process.on("beforeExit", (code) => {
  const isUnwatched = process.listenerCount("beforeExit") === 1 && process.listenerCount("exit") === exitListeners;
  const isWrapped = Object.hasOwn(process, "emit");
  if (code !== 0 || !isUnwatched || isWrapped || !process.mainModule?.loaded) return;
  try {
    // The agent then need not wait for the kernel to take this process apart either.
    if (isStandby) fs.writeSync(RESIDENCE_DESCRIPTOR, "\0");
  } finally {
    process.reallyExit(0);
  }
});

if (isStandby) {
  delete process.env.GUEST_STANDBY;
  fs.closeSync(READY_DESCRIPTOR);
  const launch = JSON.parse(fs.readFileSync(LAUNCH_DESCRIPTOR, "utf8"));
  fs.closeSync(LAUNCH_DESCRIPTOR);
  process.argv.push(...launch.args);
  Object.assign(process.env, launch.env);
}
