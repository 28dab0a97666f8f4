// The parts of the API's answers that the console reads. `proofline serve --openapi` has them whole.

type Child = Node | string | number | false | null | undefined | Child[];
type Attributes = Record<string, string | number | boolean | null | undefined | ((event: Event) => unknown)>;
type Query = Record<string, string | number | boolean | null | undefined>;
type Tone = "good" | "warn" | "bad" | "plain" | "accent";

/** One showing of a page. `signal` fires when the user leaves it. */
interface Visit {
  parts: string[];
  query: URLSearchParams;
  signal: AbortSignal;
}
type PageMaker = (visit: Visit) => Promise<Child>;

interface Column<T> {
  title: string;
  cell: (row: T) => Child;
  class?: string;
}

interface Page<T> {
  items: T[];
  total: number;
  next: number | null;
  unread?: number;
}

interface Session {
  name: string;
  tenant: string;
  scopes: string[];
  registries: string[];
  staleDays: number;
}

type Verdict = "pass" | "warn" | "block";
type Reachability = "reachable" | "unknown" | "not-proven-reachable";

interface ScanSummary {
  scanId: string;
  image: string;
  imageDigest: string;
  revision: number;
  score: number;
  verdict: Verdict;
  updatedAt: string;
  inFleet: boolean;
  findings: { open: number; reachable: number; fixable: number; kev: number };
}
type RankedScan = ScanSummary & { trend: number[] };
type ChangedScan = ScanSummary & { scoreBefore: number; revisionBefore: number; isNew: boolean };

interface Overview {
  images: number;
  verdicts: Partial<Record<Verdict, number>>;
  openFindings: number;
  reachable: number;
  fixable: number;
  kev: number;
  trend: { day: string; images: number; meanScore: number }[];
}

interface Finding {
  id: string;
  key: string;
  aliases: string[];
  summary: string;
  component: string;
  package: string;
  version: string;
  fixedVersion: string | null;
  score: number;
  severity: string;
  cvss: number;
  epss: number | null;
  kev: boolean;
  reachability: Reachability;
  reachabilityReason: string;
  reachabilityDetail: string;
  vex: { status: string; because: string; contested: boolean };
  status: "open" | "suppressed";
  reason: string | null;
  proofRef: string;
}

interface Component {
  id: string;
  name: string;
  version: string;
  ecosystem: string;
  layer: string;
  licenses?: string[];
  usedByEntrypoint: boolean;
  evidence: { path: string }[];
}

interface Unknown {
  id: string;
  kind: string;
  subject: string;
  reasons: string[];
  remedy: string;
  score: number;
}
type UnknownEntry = Unknown & { scanId: string; image: string };

interface Place {
  file: string;
  line: number;
}
interface Hop {
  from: Place;
  kind: string;
  target: string;
}
interface LoadedFile {
  path: string;
  state: string;
  because: string;
  buildId?: string;
}
interface Closure {
  entry: {
    outcome: string;
    terminals: string[];
    interactiveShell: boolean;
    hops?: Hop[];
    diagnostics?: { at: Place; reason: string; subject: string }[];
  };
  files: LoadedFile[];
  openDoors: string[];
  unanalysed?: { path: string; detail: string }[];
}

interface Coverage {
  kind: string;
  name: string;
  covered: boolean;
  detail: string;
}
interface Feed {
  name: string;
  asOf: string;
  records: number;
}
interface LayerOpacity {
  digest: string;
  opaqueBytes: number;
  totalBytes: number;
  opaqueRatio: number;
  indicators: string[];
}
interface Reason {
  level: Verdict;
  rule: string;
  message: string;
  remedy: string;
}

interface ScanReport {
  scanId: string;
  revision: number;
  image: string;
  imageDigest: string;
  platform: string;
  createdAt: string;
  score: number;
  verdict: Verdict;
  reasons: Reason[];
  distribution: { id: string; name?: string } | null;
  components: Component[];
  findings: Finding[];
  closure: Closure;
  entropy: { layers: LayerOpacity[]; imageOpaqueRatio: number; entropyPenalty: number };
  uncertainty: { aggregateTier: string; states: { code: string; tier: string; evidence?: { detail: string }[] }[] };
  unknowns: Unknown[];
  coverage: Coverage[];
  feeds: Feed[];
  attestation: string | null;
}

interface Attestation {
  verified: boolean;
  keyId: string | null;
  isOwnKey: boolean | null;
  standing?: {
    ledgerIndex?: number | null;
    rekor?: { status: string; logIndex?: number | null; reason?: string | null } | null;
    unattested?: string[];
  } | null;
}

interface ProofNode {
  id: string;
  kind: "Input" | "Transform" | "Delta" | "Score";
  ruleId: string;
  parentIds: string[];
  evidenceRefs: string[];
  delta: number;
  total: number;
  nodeHash: string;
}
interface Frame {
  function: string;
  file: string;
  reason: string;
  confidence: number;
  callSite?: { address: string; text: string };
}
interface FindingProof {
  finding: Finding;
  nodes: ProofNode[];
  path: { phase: string; frames: Frame[] } | null;
}
interface ImageProof {
  proofRoot: string;
  nodes: ProofNode[];
}
interface ReplayOutcome {
  matches: boolean;
  revision: number;
  nodesCompared: number;
  rematched: boolean;
  proofRoot: string;
  mismatches: { ledger: string; node: string; field: string; expected: string; actual: string }[];
}

interface FindingChange {
  id: string;
  package: string;
  message: string;
  delta: number;
  proofAfter: string | null;
}
interface HistoryEntry {
  revision: number;
  at: string;
  score: number;
  verdict: Verdict;
  causes: string[];
  changes: FindingChange[];
}

interface FileEntropy {
  path: string;
  size: number;
  rawOpaqueBytes: number;
  opaqueBytes: number;
  opaqueRatio: number;
  flags: string[];
  explained: { reason: string }[];
  profile: number[];
}
interface Entropy {
  reports: { layerDigest: string; files: FileEntropy[] }[];
}

interface ComponentChange {
  kind: string;
  name: string;
  oldVersion: string | null;
  newVersion: string | null;
  usedByEntrypoint: boolean;
  fields?: string[];
}
interface DiffSide {
  scanId: string;
  image: string;
  score: number;
  notCovered: Coverage[];
}
interface Diff {
  old: DiffSide;
  new: DiffSide;
  layers: { digest: string; inNewImage: boolean; changes: ComponentChange[] }[];
  findingsGained: Finding[];
  findingsLost: Finding[];
}

interface Holder {
  scanId: string;
  image: string;
  package: string;
  version: string;
  findings: Finding[];
}
interface Upgrade {
  package: string;
  to: string;
  riskRemoved: number;
  findings: number;
  images: number;
}

interface RequestState {
  requestId: string;
  status: "queued" | "running" | "succeeded" | "failed";
  scanId: string | null;
  progress: { stage: string; percent: number };
  error: string | null;
}

interface GraphSummary {
  graphHash: string;
  name?: string | null;
  binary: { format: string; arch: string; build_id: string | null };
  graph_stats: { node_count: number; edge_count: number };
  evidence: { stripped_symbols: number };
  variants: { variant_type: string }[];
  variantGroup?: string | null;
}
interface GraphNode {
  id: string;
  kind: string;
  display: string;
  symbol?: string;
  start?: string;
}
interface GraphEdge {
  from: string;
  to: string;
  kind: string;
  reason: string;
  confidence: number;
}
type NamedEdge = GraphEdge & { caller: string; callee: string };
interface Surroundings {
  focus: GraphNode & { callers: number; callees: number; roots: { reason: string }[] };
  columns: { distance: number; nodes: GraphNode[]; omitted: number }[];
  edges: GraphEdge[];
}
