import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** Each folder of src, and the other folders that it may import. */
const LAYERS = {
  base: [],
  scheduler: ['base'],
  logging: ['base'],
  realm: ['base'],
  replica: ['base', 'scheduler', 'logging', 'realm'],
  group: ['base', 'logging', 'realm', 'replica'],
  protocol: ['base'],
  cluster: ['base', 'logging', 'realm', 'replica', 'group'],
  platform: ['base', 'realm', 'replica'],
  node: ['base', 'logging', 'realm', 'replica', 'group', 'cluster', 'protocol', 'platform'],
  testing: [
    'base',
    'scheduler',
    'logging',
    'realm',
    'replica',
    'group',
    'cluster',
    'protocol',
    'platform',
    'node',
  ],
  cli: ['base', 'node', 'testing'],
  dashboard: ['base'],
};

/** These get the clock, randomness, disk, network and workers as parameters. */
const CORE = ['base', 'scheduler', 'logging', 'replica', 'group', 'cluster', 'protocol'];
const AS_PARAMETER = 'The core takes this as a parameter: see src/base/environment.ts.';

function boundary(layer) {
  const others = Object.keys(LAYERS).filter((name) => name !== layer && !LAYERS[layer].includes(name));
  const patterns = [
    { regex: `^(\\.\\./)+(${others.join('|')})/`, message: `src/${layer} may not import this folder.` },
  ];
  if (!CORE.includes(layer)) return { 'no-restricted-imports': ['error', { patterns }] };
  patterns.push({
    regex: '^node:(fs|net|https?|os|timers|worker_threads|child_process|perf_hooks)',
    message: AS_PARAMETER,
  });
  const ambient = ['setTimeout', 'setInterval', 'setImmediate', 'performance', 'process', 'fetch', 'crypto'];
  return {
    'no-restricted-imports': ['error', { patterns }],
    'no-restricted-globals': ['error', ...ambient.map((name) => ({ name, message: AS_PARAMETER }))],
    'no-restricted-properties': [
      'error',
      { object: 'Date', property: 'now', message: AS_PARAMETER },
      { object: 'Math', property: 'random', message: AS_PARAMETER },
    ],
  };
}

export default defineConfig(
  globalIgnores(['dist', '.lockstep', '.lockstep-cluster']),
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/switch-exhaustiveness-check': [
        'error',
        { considerDefaultExhaustiveForUnions: true },
      ],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': [
        'error',
        { ignoreArrowShorthand: true, ignoreVoidReturningFunctions: true },
      ],
    },
  },
  ...Object.keys(LAYERS).map((layer) => ({ files: [`src/${layer}/**`], rules: boundary(layer) })),
  {
    files: ['src/naming.ts', 'src/naming/**'],
    rules: {
      'no-restricted-imports': [
        'error',
        {
          patterns: [
            {
              regex: '^(?!\\./(naming/)?\\w+\\.js$|\\.\\./service\\.js$)',
              message: "The naming service is an ordinary service: it needs only lockstep/service's types.",
            },
          ],
        },
      ],
    },
  },
  {
    files: ['src/realm/inside/**'],
    rules: {
      'no-restricted-imports': [
        'error',
        {
          patterns: [
            {
              regex: `^node:|^(\\.\\./)+(${Object.keys(LAYERS).slice(1).join('|')}|bundle|outside)/`,
              message: 'Code inside the realm reaches the host through host.ts alone.',
            },
          ],
        },
      ],
    },
  },
  {
    files: ['{test,examples,bench}/**/*.ts'],
    extends: [tseslint.configs.recommended],
  },
);
