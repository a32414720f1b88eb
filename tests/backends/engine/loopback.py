"""A Quantum Engine service on 127.0.0.1, for the real `cirq_google.Engine` client to talk to.

It deserialises each job, validates it against the device, enforces Engine's limits, simulates it
and counts every run. Tests inject faults through its attributes.
"""

import collections
import concurrent.futures
import dataclasses
import queue
import threading
import zlib

import cirq
import cirq_google
import grpc
from cirq_google.api import v2
from cirq_google.cloud import quantum
from cirq_google.cloud.quantum_v1alpha1.services.quantum_engine_service import transports
from cirq_google.engine import engine_validator, util, virtual_engine_factory
from google.auth.credentials import AnonymousCredentials

SERVICE = "google.cloud.quantum.v1alpha1.QuantumEngineService"
PROJECT = "loopback"
State = quantum.ExecutionStatus.State
StreamCode = quantum.StreamError.Code
Status = grpc.StatusCode
UNLIMITED = [("grpc.max_send_message_length", -1), ("grpc.max_receive_message_length", -1)]


def connect(port, streaming=True, project=PROJECT, timeout=None):
    """The real client, with anonymous credentials, on a port of this machine."""
    address = f"127.0.0.1:{port}"

    def transport(**_):
        options = [("grpc.enable_http_proxy", 0), *UNLIMITED]
        channel = grpc.aio.insecure_channel(address, options)
        return transports.QuantumEngineServiceGrpcAsyncIOTransport(host=address, channel=channel)

    context = cirq_google.engine.engine.EngineContext(
        service_args={
            "credentials": AnonymousCredentials(),
            "client_options": {"api_endpoint": address},
            "transport": transport,
        },
        verbose=False,
        enable_streaming=streaming,
        timeout=timeout,
    )
    return cirq_google.Engine(project, context=context)


@dataclasses.dataclass
class Run:
    """What the processor executed for one job."""

    job_id: str
    circuit: cirq.Circuit
    sweep: cirq.Sweep
    repetitions: int
    bytes: int
    selector: quantum.DeviceConfigSelector
    results: list


class Refusal(Exception):
    def __init__(self, status, stream_code=None):
        self.status, self.stream_code = status, stream_code


class Loopback:
    """One processor, which runs one job at a time.

    A job's sweep seeds its shots, so they do not depend on the order in which jobs arrive.

    Attributes:
        runs: Every job that was executed, in order.
        calls: How often each method was called. Requests on a stream count as "Stream".
        faults: For each method, the statuses with which its next calls are refused; None lets one
            through. On a stream the whole stream breaks. "<method>:after" acts on the request and
            then breaks; on a stream it may also be "silence", which loses only the answer.
        failing: The numbers, in order of arrival, of the jobs that fail.
        hold_from: Jobs from this number on stay queued until `release()`.
        tamper: Changes a job's list of results.
        default_key: The processor's default device configuration.
        names: If given, the only runs, snapshots and configuration names that exist.
        snapshot_of: For a run, the snapshot that Engine says it stands for.
        calibrations: For a snapshot, its calibration if that is not `calibration`.
        config_spec: The device of every configuration, if it is not the processor's `spec`.
    """

    def __init__(self, processor="weber"):
        self.processor = processor
        self.spec = virtual_engine_factory.create_device_spec_from_processor_id(processor)
        self.calibration = cirq_google.engine.load_median_device_calibration(processor)
        self.max_repetitions = engine_validator.MAX_TOTAL_REPETITIONS
        self.max_moments = engine_validator.MAX_MOMENTS
        self.max_bytes = engine_validator.MAX_MESSAGE_SIZE
        self.default_key = quantum.DeviceConfigKey(run="daily", config_alias="default")
        self.names, self.snapshot_of, self.calibrations, self.config_spec = None, {}, {}, None
        self.runs, self.configs_read = [], []
        self.programs, self.jobs, self.results = {}, {}, {}
        self.calls = collections.Counter()
        self.faults = collections.defaultdict(collections.deque)
        self.failing, self.hold_from, self.tamper = set(), None, lambda results: results
        self.changed = threading.Condition()
        self._watchers = collections.defaultdict(list)
        self._processor = concurrent.futures.ThreadPoolExecutor(1)
        self._server = grpc.server(concurrent.futures.ThreadPoolExecutor(32), options=UNLIMITED)
        self._server.add_generic_rpc_handlers([self._handlers()])
        self.port = self._server.add_insecure_port("127.0.0.1:0")
        self._server.start()
        self._engines = []

    def engine(self, streaming=True, **options):
        self._engines.append(connect(self.port, streaming, **options))
        return self._engines[-1]

    def close(self):
        self.faults.clear()
        self.release()
        self._processor.shutdown()
        for engine in self._engines:
            # A client reopens a broken stream for ever, and has no public way to stop.
            if manager := vars(engine.context.client).get("_stream_manager"):
                manager.stop()
        self._server.stop(0.2).wait()

    def release(self):
        with self.changed:
            self.hold_from = None
            self.changed.notify_all()

    def wait_until(self, condition):
        with self.changed:
            assert self.changed.wait_for(condition, timeout=60)

    def change_metrics(self, without=None, **metrics):
        """Drops the metrics whose names contain `without`, and sets others."""
        kept = {k: v for k, v in self.calibration.items() if not without or without not in k}
        self.calibration = cirq_google.Calibration(metrics=kept | metrics)

    @property
    def selectors(self):
        """The run, snapshot and configuration name of each job that ran."""
        used = (run.selector for run in self.runs)
        return [(each.run_name, each.snapshot_id, each.config_alias) for each in used]

    @property
    def job_ids(self):
        return [name.rsplit("/", 1)[1] for name in self.jobs]

    @property
    def shots(self):
        return sum(len(run.sweep) * run.repetitions for run in self.runs)

    def _handlers(self):
        def unary(name, act, response):
            def handle(request, context):
                try:
                    self._fault(name)
                    with self.changed:
                        answer = act(request)
                    self._fault(name + ":after")
                    return answer
                except Refusal as refusal:
                    context.abort(refusal.status, f"{refusal.status.name} in {name}")

            request = getattr(quantum, name + "Request")
            return grpc.unary_unary_rpc_method_handler(
                handle, request.deserialize, response.serialize
            )

        methods = {
            "GetQuantumProcessor": (self._get_processor, quantum.QuantumProcessor),
            "ListQuantumProcessors": (self._list, quantum.ListQuantumProcessorsResponse),
            "GetQuantumProcessorConfig": (self._get_config, quantum.QuantumProcessorConfig),
            "GetQuantumCalibration": (self._not_found, quantum.QuantumCalibration),
            "CreateQuantumProgram": (self._create_program, quantum.QuantumProgram),
            "CreateQuantumJob": (self._create_job, quantum.QuantumJob),
            "GetQuantumJob": (lambda r: self._job(r.name), quantum.QuantumJob),
            "GetQuantumResult": (lambda r: self.results[r.parent], quantum.QuantumResult),
            "CancelQuantumJob": (self._cancel, quantum.QuantumJob),
        }
        handlers = {name: unary(name, *rest) for name, rest in methods.items()}
        handlers["QuantumRunStream"] = grpc.stream_stream_rpc_method_handler(
            self._stream,
            quantum.QuantumRunStreamRequest.deserialize,
            quantum.QuantumRunStreamResponse.serialize,
        )
        return grpc.method_handlers_generic_handler(SERVICE, handlers)

    def _fault(self, name):
        with self.changed:
            self.calls[name] += 1
            self.changed.notify_all()
            if self.faults[name] and (status := self.faults[name].popleft()):
                raise Refusal(status)

    def _not_found(self, request):
        raise Refusal(Status.NOT_FOUND)

    def _describe(self, project):
        return quantum.QuantumProcessor(
            name=f"{project}/processors/{self.processor}",
            device_spec=util.pack_any(self.spec),
            default_device_config_key=self.default_key,
        )

    def _get_processor(self, request):
        project, name = request.name.split("/processors/")
        return self._describe(project) if name == self.processor else self._not_found(request)

    def _list(self, request):
        return quantum.ListQuantumProcessorsResponse(processors=[self._describe(request.parent)])

    def _get_config(self, request):
        self.configs_read.append(request.name)
        *processor, kind, revision, _, alias = request.name.split("/")
        if kind == "configAutomationRuns" and revision in self.snapshot_of:
            kind, snapshot = "configSnapshots", self.snapshot_of[revision]
        else:
            snapshot = revision
        calibration = self.calibrations.get(snapshot, self.calibration)
        exists = revision and (self.names is None or {revision, alias} <= self.names)
        if calibration is None or not exists:
            self._not_found(request)
        return quantum.QuantumProcessorConfig(
            name="/".join([*processor, kind, snapshot, "configs", alias]),
            device_specification=util.pack_any(self.config_spec or self.spec),
            characterization=util.pack_any(calibration.to_proto()),
        )

    def _create_program(self, request):
        program = request.quantum_program
        if program.name in self.programs:
            raise Refusal(Status.ALREADY_EXISTS, StreamCode.PROGRAM_ALREADY_EXISTS)
        self.programs[program.name] = program.code.value
        return quantum.QuantumProgram(name=program.name)

    def _create_job(self, request):
        job = request.quantum_job
        program = job.name.split("/jobs/")[0]
        if program not in self.programs:
            raise Refusal(Status.NOT_FOUND, StreamCode.PROGRAM_DOES_NOT_EXIST)
        if job.name in self.jobs:
            raise Refusal(Status.ALREADY_EXISTS, StreamCode.JOB_ALREADY_EXISTS)
        self._processor.submit(self._execute, len(self.jobs), job, self.programs[program])
        self.jobs[job.name] = quantum.ExecutionStatus(state=State.READY)
        self.changed.notify_all()
        return self._job(job.name)

    def _job(self, name):
        if name not in self.jobs:
            raise Refusal(Status.NOT_FOUND, StreamCode.JOB_DOES_NOT_EXIST)
        return quantum.QuantumJob(name=name, execution_status=self.jobs[name])

    def _cancel(self, request):
        if self._job(request.name).execution_status.state == State.READY:
            self._end(request.name, quantum.ExecutionStatus(state=State.CANCELLED))
        return self._job(request.name)

    def _end(self, name, status):
        with self.changed:
            self.jobs[name] = status
            for answer in self._watchers.pop(name, []):
                answer()
            self.changed.notify_all()

    def _execute(self, number, job, code):
        with self.changed:
            self.changed.wait_for(lambda: self.hold_from is None or number < self.hold_from)
            if self.jobs[job.name].state == State.CANCELLED:
                return
            self.jobs[job.name] = quantum.ExecutionStatus(state=State.RUNNING)
        try:
            if number in self.failing:
                raise RuntimeError("the fridge is warm")
            self.results[job.name] = self._simulate(job, code)
            status = quantum.ExecutionStatus(state=State.SUCCESS)
        except Exception as error:
            failure = {"error_code": "SYSTEM_ERROR", "error_message": str(error)}
            status = quantum.ExecutionStatus(state=State.FAILURE, failure=failure)
        self._end(job.name, status)

    def _simulate(self, job, code):
        size = len(code) + len(job.run_context.value)
        if size > self.max_bytes:
            raise ValueError(f"Message too long: {size} bytes.")
        circuit = cirq_google.CIRCUIT_SERIALIZER.deserialize(
            v2.program_pb2.Program.FromString(code)
        )
        # Several sweeps in a job are not known to work on Google's server, so they fail here.
        (entry,) = v2.run_context_pb2.RunContext.FromString(job.run_context.value).parameter_sweeps
        sweep = v2.sweep_from_proto(entry.sweep)
        cirq_google.GridDevice.from_proto(self.config_spec or self.spec).validate_circuit(circuit)
        engine_validator.validate_for_engine(
            [circuit], [sweep], entry.repetitions, self.max_moments, self.max_repetitions
        )
        if any(map(cirq.is_measurement, circuit[:-1].all_operations())):
            raise ValueError("Measurements must be in the last moment.")
        simulator = cirq.Simulator(seed=zlib.crc32(job.run_context.value))
        results = list(simulator.run_sweep(circuit, sweep, entry.repetitions))
        selector = job.scheduling_config.processor_selector.device_config_selector
        job_id = job.name.rsplit("/", 1)[1]
        self.runs.append(Run(job_id, circuit, sweep, entry.repetitions, size, selector, results))
        message = v2.results_to_proto([self.tamper(results)], v2.find_measurements(circuit))
        return quantum.QuantumResult(parent=job.name, result=util.pack_any(message))

    def _stream(self, requests, context):
        outbox = queue.SimpleQueue()

        def read():
            try:
                for request in requests:
                    self._fault("Stream")
                    with self.changed:
                        self._serve(request, outbox.put)
            except Refusal as refusal:
                outbox.put(refusal)
            except grpc.RpcError:
                pass
            outbox.put(None)

        threading.Thread(target=read, daemon=True).start()
        while (item := outbox.get()) is not None:
            if isinstance(item, Refusal):
                context.abort(item.status, f"{item.status.name} on the stream")
            yield item

    def _serve(self, request, send):
        def respond(**fields):
            send(quantum.QuantumRunStreamResponse(message_id=request.message_id, **fields))

        try:
            if "get_quantum_result" in request:
                name = self._job(request.get_quantum_result.parent).name
            elif "create_quantum_job" in request:
                name = self._create_job(request.create_quantum_job).name
            else:
                self._create_program(request.create_quantum_program_and_job)
                name = self._create_job(request.create_quantum_program_and_job).name
        except Refusal as refusal:
            return respond(error=quantum.StreamError(code=refusal.stream_code))
        try:
            self._fault("Stream:after")
        except Refusal as refusal:
            if refusal.status == "silence":
                return
            raise

        def answer():
            if name in self.results:
                respond(result=self.results[name])
            else:
                respond(job=self._job(name))

        if self.jobs[name].state in (State.READY, State.RUNNING):
            self._watchers[name].append(answer)
        else:
            answer()
