// Loaded with --require before main.js. In a process that was started early, it waits here to be told
// the program's arguments and environment; Node then runs main.js by itself.
"use strict";

const fs = require("node:fs");

const LAUNCH_DESCRIPTOR = 3;
const READY_DESCRIPTOR = 4;

// Child processes and workers must not inherit this file.
process.execArgv.splice(process.execArgv.indexOf("--require"), 2);
delete require.cache[__filename];

// Node queues writes to a full pipe, and loses them at process.exit() or a kill.
for (const stream of [process.stdout, process.stderr]) stream._handle?.setBlocking?.(true);

if (process.env.GUEST_STANDBY) {
  delete process.env.GUEST_STANDBY;
  fs.closeSync(READY_DESCRIPTOR);
  const launch = JSON.parse(fs.readFileSync(LAUNCH_DESCRIPTOR, "utf8"));
  fs.closeSync(LAUNCH_DESCRIPTOR);
  process.argv.push(...launch.args);
  Object.assign(process.env, launch.env);
}
