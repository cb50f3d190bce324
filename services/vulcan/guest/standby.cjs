// Node loads this with --require before main.js. In a standby it waits here to be told the program's entry file,
// arguments and environment, and Node then runs the program by itself. standby.py describes the descriptors.
"use strict";

const fs = require("node:fs");
const os = require("node:os");

const LAUNCH_DESCRIPTOR = 3;
const READY_DESCRIPTOR = 4;
const REPORT_DESCRIPTOR = 5;
const isStandby = Boolean(process.env.GUEST_STANDBY);

// Child processes and workers must not inherit this file, and the program must not see it.
process.execArgv.splice(process.execArgv.indexOf("--require"), 2);
delete require.cache[__filename];

// Node queues writes to a full pipe, and loses them at process.exit() or a kill.
for (const stream of [process.stdout, process.stderr]) {
  stream._handle?.setBlocking?.(true);
}

// Node lists the host's processors, although the program may use only some.
const hostsProcessors = os.cpus;
os.cpus = function cpus() {
  return hostsProcessors().slice(0, os.availableParallelism());
};

// Taking V8 apart takes longer than a short program, so that is skipped where nobody could tell.
const exitListenersAtStart = process.listenerCount("exit");
process.on("beforeExit", (code) => {
  const hasOtherListeners =
    process.listenerCount("beforeExit") !== 1 || process.listenerCount("exit") !== exitListenersAtStart;
  const isEmitWrapped = Object.hasOwn(process, "emit");
  if (code !== 0 || hasOtherListeners || isEmitWrapped) return;
  // An ES module has no mainModule. It is left to Node, which has yet to look for an await that never ended.
  if (!process.mainModule?.loaded) return;
  try {
    // With this report of exit code 0, the agent need not wait for the kernel to take the process apart either.
    if (isStandby) fs.writeSync(REPORT_DESCRIPTOR, "\0");
  } finally {
    process.reallyExit(0);
  }
});

if (isStandby) {
  delete process.env.GUEST_STANDBY;
  fs.closeSync(READY_DESCRIPTOR);
  const launch = JSON.parse(fs.readFileSync(LAUNCH_DESCRIPTOR, "utf8"));
  fs.closeSync(LAUNCH_DESCRIPTOR);
  if (launch.stdin_file) {
    // A file gets the lowest descriptor that is free.
    fs.closeSync(0);
    fs.openSync(launch.stdin_file, "r");
    fs.unlinkSync(launch.stdin_file);
  }
  const [entry, ...args] = launch.args;
  changeEntry(require("node:path").resolve(entry));
  process.argv.push(...args);
  Object.assign(process.env, launch.env);
}

// Node has already noted the path of main.js, and is about to pass it to Module.runMain. That one look-up gets a
// function that is bound to the other path, and which unlike a wrapper leaves no frame on the program's stack.
function changeEntry(path) {
  if (path === process.argv[1]) return;
  process.argv[1] = path;
  const Module = module.constructor;
  const original = Object.getOwnPropertyDescriptor(Module, "runMain");
  Object.defineProperty(Module, "runMain", {
    configurable: true,
    get() {
      Object.defineProperty(Module, "runMain", original);
      return original.value.bind(Module, path);
    },
  });
}
