// A node-opcua client that engages the emulated evaporator, moves it, and prints what it saw as JSON.
// Usage: node opcua_client.js URL PKI_DIR
const ua = require("node-opcua");

async function main() {
  const client = ua.OPCUAClient.create({
    connectionStrategy: { maxRetry: 0 },
    clientCertificateManager: new ua.OPCUACertificateManager({ rootFolder: process.argv[3] }),
  });
  await client.withSessionAsync(process.argv[2], async (session) => {
    const write = async (name, dataType, value) =>
      (await session.write({ nodeId: `ns=2;s=${name}`, attributeId: 13, value: { value: { dataType, value } } })).name;
    const read = (name) => session.read({ nodeId: `ns=2;s=${name}`, attributeId: 13 });
    const writes = [
      await write("APC.HEARTBEAT", "UInt16", 1),
      await write("APC.ACTIVE", "Boolean", true),
      await write("PC-2.RSP", "Float", 260),
      await write("PC-2.RSP", "Double", 270),
      await write("DI-22", "Float", 1),
      await write("DI-16.FAULT", "UInt16", 3),
    ];
    const values = {};
    for (const name of ["PC-2.SP", "PC-2.REMOTE", "DI-22"]) values[name] = (await read(name)).value.value;
    console.log("RESULT " + JSON.stringify({ writes, values, status: (await read("DI-16")).statusCode.name }));
  });
}

main().then(() => process.exit(0), (error) => { console.error(error); process.exit(1); });
