// Runs what typescript-build.cjs has compiled, as if Node could load TypeScript files by itself.
"use strict";

const Module = require("node:module");
const path = require("node:path");
const { pathToFileURL } = require("node:url");

/** Run the file `entry`. `modules` has the JavaScript for each TypeScript file, by the file's absolute path. */
module.exports = function run(entry, modules) {
  for (const extension of [".ts", ".cts", ".mts"]) {
    Module._extensions[extension] = (loaded, filename) => {
      if (!Object.hasOwn(modules, filename)) throw new Error(`${filename} was not among the program's sources`);
      loaded.meta = { url: pathToFileURL(filename).href, filename, dirname: path.dirname(filename) };
      loaded._compile(modules[filename], filename, "commonjs");
    };
  }

  // A TypeScript file may be imported under the name that its JavaScript would have.
  const resolve = Module._resolveFilename;
  Module._resolveFilename = function (request, parent, ...rest) {
    if (request.startsWith(".") && parent?.filename) {
      const source = path.resolve(path.dirname(parent.filename), request).replace(/\.([cm]?)js$/, ".$1ts");
      if (Object.hasOwn(modules, source)) return source;
    }
    return resolve.call(this, request, parent, ...rest);
  };

  process.setSourceMapsEnabled(true);
  process.argv[1] = entry;
  const isMain = true;
  Module._load(entry, null, isMain);
};
