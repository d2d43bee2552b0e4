import { expect, test } from 'vitest';
import { folder } from '../support/files.js';
import { lockstep } from '../support/process.js';

const PLACE = `Mes données 100% #1 $& ${'é'.normalize('NFD')}`;
const utf16 = (text: string) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le');

function tested(files: Record<string, string | Uint8Array>) {
  const placed = Object.entries(files).map(([name, content]) => [`${PLACE}/${name}`, content]);
  return lockstep(
    ['test', placed[0][0] as string, '--seeds', '1', '--jobs', '1'],
    folder(Object.fromEntries(placed)),
  );
}

test('a scenario runs as Windows saves it, in CommonJS and with aliases', async () => {
  const result = await tested({
    's.cjs': utf16(`const { name } = require('@/data.json');
      const mark = require('@/mark.txt');
      module.exports = {
        services: ['src\\\\café.ts'],
        operations: 2,
        workload: (groups) => groups.café.name(),
        invariants: async (groups) => (await groups.café.name()) + '€' === name + mark,
      };`),
    'src/café.ts': utf16(
      `import data from '@/data.json';\nexport default { name: () => 'Zo' + data.name[2] };`,
    ),
    'lib/data.json': utf16('{ "name": "Zoë" }\n'),
    'lib/mark.txt': utf16('€'),
    'tsconfig.json': '\ufeff{ "compilerOptions": { "paths": { "@/*": ["./lib/*"] } } }\r\n',
  });
  expect(result).toMatchObject({ code: 0, output: expect.stringContaining('1 seed passed') });
});

test('a scenario that cannot be read, or whose service is named otherwise on the disk, gets the cause', async () => {
  const scenario = `\nexport default { services: ['café.ts'], workload() {} };`;
  expect(await tested({ 's.ts': Buffer.from(scenario, 'latin1') })).toMatchObject({
    code: 2,
    output: expect.stringMatching(/s\.ts:2:1: .*Latin-1/),
  });
  const files = { 'nfd/s.ts': scenario, ['nfd/café.ts'.normalize('NFD')]: 'export default {};' };
  // macOS takes the two names for one.
  if (process.platform === 'linux')
    expect(await lockstep(['test', 'nfd/s.ts'], folder(files))).toMatchObject({
      code: 2,
      output: expect.stringContaining('accents are encoded differently'),
    });
});
