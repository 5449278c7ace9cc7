// A node-opcua server with a first-order plant behind it, which takes one step for each heartbeat.
// Usage: node opcua_server.js '{"port": N, "pki": DIR, ...}'. Prints READY once it listens.
const ua = require("node-opcua");
const options = JSON.parse(process.argv[2]);

async function main() {
  const store = (name, accept) =>
    new ua.OPCUACertificateManager({ rootFolder: `${options.pki}/${name}`, automaticallyAcceptUnknownCertificate: accept });
  const server = new ua.OPCUAServer({
    port: options.port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    serverCertificateManager: store("server", !options.distrust),
    userCertificateManager: store("users", true),
    userManager: { isValidUser: (name, password) => name === "engineer" && password === "right horse" },
    securityPolicies: ["None", "Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"].map((n) => ua.SecurityPolicy[n]),
    serverCapabilities: { maxSessions: 5, operationLimits: { maxNodesPerRead: options.most || 100, maxNodesPerWrite: 2 } },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  for (let n = 0; n < (options.padding || 0); n++) space.registerNamespace(`urn:padding:${n}`);
  const mill = space.registerNamespace("urn:mill");
  const folder = mill.addFolder(space.rootFolder.objects, { browseName: "Mill" });
  const state = { HB: 0, ACTIVE: false, "u.RSP": 50, "u.SP": 50, "u.REMOTE": false, "y.PV": 20, small: 0, text: "on" };
  const types = { HB: "Byte", ACTIVE: "Boolean", "u.REMOTE": "Boolean", "y.PV": "Double", small: "Int16", text: "String" };

  function written(name, value) {
    const beat = name === "HB" && value !== state.HB;
    state[name] = value;
    state["u.REMOTE"] = state.ACTIVE;
    if (state.ACTIVE) state["u.SP"] = state["u.RSP"];
    if (beat) state["y.PV"] += 0.18127 * (20 + 2 * (state["u.SP"] - 50) - state["y.PV"]);
    return ua.StatusCodes.Good;
  }

  for (const name of Object.keys(state)) {
    const dataType = types[name] || "Float";
    const writable = ["HB", "ACTIVE", "u.RSP", "small"].includes(name);
    const accessLevel = writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
    const value = { get: () => new ua.Variant({ dataType, value: state[name] }) };
    if (writable) value.set = (variant) => written(name, variant.value);
    mill.addVariable({
      organizedBy: folder, nodeId: `s=${name}`, browseName: name, dataType, value,
      accessLevel, userAccessLevel: accessLevel, minimumSamplingInterval: 50,
    });
  }
  for (const [name, status] of [["failed", "BadSensorFailure"], ["doubtful", "UncertainLastUsableValue"]]) {
    const node = mill.addVariable({ organizedBy: folder, nodeId: `s=${name}`, browseName: name, dataType: "Double" });
    node.setValueFromSource({ dataType: "Double", value: 7 }, ua.StatusCodes[status]);
  }
  const many = mill.addFolder(folder, { browseName: "Many" });
  for (let n = 0; n < 1000; n++) {
    const node = mill.addVariable({ organizedBy: many, nodeId: `s=T${n}`, browseName: `T${n}`, dataType: "Float" });
    node.setValueFromSource({ dataType: "Float", value: n / 2 }, ua.StatusCodes.Good, new Date("2020-01-01"));
  }
  await server.start();
  console.log("READY");
}

main().catch((error) => { console.error(error); process.exit(1); });
