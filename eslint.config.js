import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** The folders of src/, top layer first. A folder may import only from the rows below its own. */
const LAYERS = [
  ['cli'],
  ['daemon'],
  ['grpc', 'http', 'fuse'],
  ['access', 'outputs', 'execution', 'insight'],
  ['vfs'],
  ['cache'],
  ['store', 'upstream'],
  ['reapi', 'config'],
  ['base'],
];

function layerRule(folder, row) {
  const forbidden = LAYERS.slice(0, row + 1)
    .flat()
    .filter((other) => other !== folder);
  const regex = `^(#clientd/|(\\.\\./)+(${forbidden.join('|')})/)`;
  const message = `${folder}/ may import only from the layers below it (see docs/architecture.md).`;
  const dynamicImport = `ImportExpression[source.value=/${regex.replaceAll('/', '\\u002F')}/]`;
  return {
    files: [`src/${folder}/**/*.ts`],
    rules: {
      'no-restricted-imports': ['error', { patterns: [{ regex, message }] }],
      'no-restricted-syntax': ['error', { selector: dynamicImport, message }],
    },
  };
}

export default [
  { ignores: ['dist', 'generated', '.tools'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: ['error', 'always', { null: 'ignore' }] } },
  { files: ['test/**/*.js'], languageOptions: { globals: globals.mocha } },
  ...typescript.configs.recommendedTypeChecked.map((config) => ({ ...config, files: ['src/**/*.ts'] })),
  {
    files: ['src/**/*.ts'],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
      // An async method that implements an interface need not await.
      '@typescript-eslint/require-await': 'off',
    },
  },
  ...LAYERS.flatMap((folders, row) => folders.map((folder) => layerRule(folder, row))),
];
