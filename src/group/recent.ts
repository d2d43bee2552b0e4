/** Sets a key, and keeps only so many of those that were set last. */
export function remember<Value>(map: Map<string, Value>, key: string, value: Value, most: number): void {
  map.delete(key);
  if (map.set(key, value).size > most) map.delete(map.keys().next().value as string);
}
