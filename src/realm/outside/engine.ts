/** Names all that the host contributes to a service's results. Two hosts with the same id compute alike. */
export function engineId(): string {
  const { v8, icu, cldr, unicode, tz, ada } = process.versions;
  const parts = { v8: v8.split('.').slice(0, 3).join('.'), icu, cldr, unicode, tz, ada };
  const versions = Object.entries(parts).map(([name, version]) => `${name}-${version ?? 'none'}`);
  return [...versions, process.arch].join(' ');
}
