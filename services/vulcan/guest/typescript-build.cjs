// Compiles the TypeScript files in the working directory into one script, and checks only their syntax.
//
//     node typescript-build.cjs COMPILER PRODUCT ENTRY [FLAG...]
//
// Each file becomes a CommonJS module, so `import` and `require` both work, with or without a file's extension.
"use strict";

const fs = require("node:fs");
const path = require("node:path");

const [compiler, product, entry, ...flags] = process.argv.slice(2);
const ts = require(compiler);

const SOURCE = /(?<!\.d)\.[cm]?ts$/;
const DEFAULTS = { target: ts.ScriptTarget.ES2022, esModuleInterop: true };
const REQUIRED = { module: ts.ModuleKind.CommonJS, inlineSourceMap: true };
// CommonJS has no `import.meta`, so it is replaced with this property, which typescript-loader.cjs provides.
const IMPORT_META = "module.meta";

function replaceImportMeta(context) {
  function visit(node) {
    const isImportMeta = ts.isMetaProperty(node) && node.keywordToken === ts.SyntaxKind.ImportKeyword;
    return isImportMeta ? ts.factory.createIdentifier(IMPORT_META) : ts.visitEachChild(node, visit, context);
  }
  return visit;
}

function awaitsAtTopLevel(node) {
  if (ts.isFunctionLike(node)) return false;
  if (ts.isAwaitExpression(node) || node.awaitModifier) return true;
  return Boolean(ts.forEachChild(node, awaitsAtTopLevel));
}

/** Return a file's JavaScript, and add what is wrong with it to `errors`. */
function compile(name, options, errors) {
  const source = fs.readFileSync(name, "utf8");
  let isAsync = false;
  const noteAwait = () => (file) => {
    isAsync = awaitsAtTopLevel(file);
    return file;
  };
  const { outputText, diagnostics } = ts.transpileModule(source, {
    // Under its own name, a .mts file would stay an ES module.
    fileName: name.replace(/\.mts$/, ".ts"),
    compilerOptions: options,
    reportDiagnostics: true,
    transformers: { before: [noteAwait, replaceImportMeta] },
  });
  errors.push(...diagnostics);
  const code = outputText.replace(/^#!/, "//");
  // Nothing waits for the entry, so it alone may await. The wrapper adds no line before the code.
  return isAsync && name === entry ? `(async () => {${code}\n})();` : code;
}

function main() {
  const { options, errors } = ts.parseCommandLine(flags);
  const modules = {};
  for (const file of fs.readdirSync(".", { recursive: true, withFileTypes: true })) {
    const name = path.join(file.parentPath, file.name);
    const isPackaged = name.split(path.sep).includes("node_modules");
    if (file.isFile() && SOURCE.test(name) && !isPackaged) {
      modules[path.resolve(name)] = compile(name, { ...DEFAULTS, ...options, ...REQUIRED }, errors);
    }
  }
  if (errors.length > 0) {
    const host = { getCurrentDirectory: process.cwd, getCanonicalFileName: (name) => name, getNewLine: () => "\n" };
    process.stderr.write(ts.formatDiagnostics(errors, host));
    process.exitCode = 1;
    return;
  }
  const loader = JSON.stringify(path.join(__dirname, "typescript-loader.cjs"));
  fs.writeFileSync(product, `require(${loader})(${JSON.stringify(path.resolve(entry))}, ${JSON.stringify(modules)});\n`);
}

main();
