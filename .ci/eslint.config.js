import js from "@eslint/js";

const message = "Names come from the network: set textContent.";
const markup = ["innerHTML", "outerHTML", "insertAdjacentHTML", "setHTMLUnsafe"];

export default [
  js.configs.recommended,
  {
    rules: {
      // TypeScript checks this, and knows the browser's globals.
      "no-undef": "off",
      "no-restricted-properties": ["error", ...markup.map((property) => ({ property, message }))],
      "no-var": "error",
      "prefer-const": "error",
      eqeqeq: "error",
    },
  },
];
