// The README's example.
import { Queue } from "mmapfs";

const jobs = Queue.open("/jobs"); // any process that opens this name gets the same queue
jobs.send(new TextEncoder().encode("hello"));
console.log(new TextDecoder().decode(await jobs.receiveAsync()));
jobs.unlink();
