import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { folder } from './files.js';

/** PEM text. `ca` is the certificate of the authority that signed `cert`. */
export interface Certificate {
  readonly cert: string;
  readonly key: string;
  readonly ca: string;
}

export interface CertificateOptions {
  /** Empty for none. */
  readonly commonName?: string;
  /** Names and addresses, besides localhost and 127.0.0.1. */
  readonly names?: readonly string[];
  /** Certificates with the same one trust each other. */
  readonly authority?: string;
}

type Pair = Omit<Certificate, 'ca'>;
const made = new Map<string, Pair>();

function make(commonName: string, extensions: string[], signer?: Pair): Pair {
  const id = JSON.stringify([commonName, extensions, signer?.cert]);
  if (made.has(id)) return made.get(id)!;
  const cwd = mkdtempSync(join(tmpdir(), 'lockstep-test-'));
  try {
    // A configuration of its own, since the system's makes every certificate an authority.
    writeFileSync(join(cwd, 'config'), '[req]\ndistinguished_name=name\n[name]\n');
    if (signer) writeFileSync(join(cwd, 'signer'), signer.cert + signer.key);
    const args = [
      ...'req -x509 -config config -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'.split(' '),
      ...['-keyout', 'key', '-out', 'cert', '-subj', commonName === '' ? '/O=Test' : `/CN=${commonName}`],
      ...['-set_serial', `0x${randomBytes(8).toString('hex')}`],
      ...extensions.flatMap((extension) => ['-addext', extension]),
      ...(signer ? ['-CA', 'signer', '-CAkey', 'signer'] : []),
    ];
    execFileSync('openssl', args, { cwd, stdio: 'pipe' });
    const [cert, key] = ['cert', 'key'].map((name) => readFileSync(join(cwd, name), 'utf8'));
    made.set(id, { cert, key });
    return { cert, key };
  } finally {
    rmSync(cwd, { recursive: true });
  }
}

/** A throw-away certificate, good for a server and for a client. The same options give the same one. It needs OpenSSL 3. */
export function certificate(options: CertificateOptions = {}): Certificate {
  const { commonName = 'node', names = [], authority = 'Test authority' } = options;
  const signer = make(authority, ['basicConstraints=critical,CA:TRUE', 'keyUsage=critical,keyCertSign']);
  const all = ['localhost', '127.0.0.1', ...names].map((name) => `${isIP(name) ? 'IP' : 'DNS'}:${name}`);
  const extensions = [`subjectAltName=${all.join()}`, 'extendedKeyUsage=serverAuth,clientAuth'];
  return { ...make(commonName, extensions, signer), ca: signer.cert };
}

/** The same as the paths of three files, which are removed when the test ends, or when `later` says. */
export function certificateFiles(
  options?: CertificateOptions,
  later?: (cleanUp: () => void) => void,
): Certificate {
  const path = folder({ ...certificate(options) }, later);
  return { cert: join(path, 'cert'), key: join(path, 'key'), ca: join(path, 'ca') };
}
