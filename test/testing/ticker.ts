// Subscribers of two topics, whose backlog is small.
export default {
  services: [new URL('services/ticker.ts', import.meta.url)],
  async workload({ ticker }, { follow, pick, integer }) {
    await follow('ticker', pick(['a', 'b']));
    await ticker.tick(pick(['a', 'b']), integer(0, 20));
  },
  model: false,
} as const;
