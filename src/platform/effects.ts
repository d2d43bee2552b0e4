export class RealEffects {
  close(): Promise<void> {
    return Promise.resolve();
  }
}
