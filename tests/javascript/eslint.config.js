import js from "@eslint/js";
import globals from "globals";

// Ids and file names are outside text, so nothing may be parsed as HTML.
const asHtml = ["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property }));

export default [
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    rules: { "no-eval": "error", "no-restricted-properties": ["error", ...asHtml] },
  },
];
