# Sidekiq: queued, scheduled and dead jobs, and its statistics. It reads REDIS_URL by itself.
# This is one of two copies, which tests/frameworks/twins.rs keeps in step.
require "sidekiq"
require "sidekiq/api"

NAME = ENV.fetch("COPY_NAME")
JOBS = 8
PATIENCE = 60
QUEUE = ENV["RUN_NUMBER"] ? "mail-#{ENV["RUN_NUMBER"]}" : "default"
# Sidekiq takes this for the host's name.
ENV["DYNO"] = ENV["HOST_NAME"]

class Sign
  include Sidekiq::Worker
  sidekiq_options queue: QUEUE

  def perform(sender, number)
    Sidekiq.redis { |redis| redis.rpush("signatures", "#{number} from #{sender}, run by #{NAME}") }
  end
end

class Refuse
  include Sidekiq::Worker
  # So that it stays in one place: a job with retries moves by the clock.
  sidekiq_options queue: QUEUE, retry: 0

  def perform
    raise "refused by #{NAME}"
  end
end

# Waits until the other copy is here too.
def meet
  puts "paused: meet"
  $stdout.flush
  $stdin.gets or abort "the test has ended"
end

def expect(found, expected)
  raise "found #{found.inspect}, expected #{expected.inspect}" unless found == expected
end

def eventually(what)
  now = -> { Process.clock_gettime(Process::CLOCK_MONOTONIC) }
  deadline = now.call + PATIENCE
  until yield
    raise "timed out waiting until #{what}" if now.call > deadline
    sleep 0.05
  end
end

def with_worker_process
  options = ["--require", File.expand_path(__FILE__), "--queue", QUEUE]
  pid = spawn(ENV.fetch("SIDEKIQ"), *options, in: File::NULL, out: :err)
  begin
    yield pid
  ensure
    Process.kill("TERM", pid)
  end
  expect(Process.wait2(pid).last.exitstatus, 0)
end

def signatures
  Sidekiq.redis { |redis| redis.lrange("signatures", 0, -1) }.sort
end

def main
  require "sidekiq/scheduled"
  JOBS.times { |n| Sign.perform_async(NAME, n) }
  Sidekiq::Client.push("class" => Sign, "args" => [NAME, JOBS], "at" => Time.now.to_f - 1)
  meet
  expect(Sidekiq::Queue.new(QUEUE).map(&:args).sort, Array.new(JOBS) { |n| [NAME, n] })
  expect(Sidekiq::ScheduledSet.new.map(&:args), [[NAME, JOBS]])
  meet
  # The worker's own poller, which runs a script, would first sleep for ten seconds or more.
  Sidekiq::Scheduled::Enq.new.enqueue_jobs
  Refuse.perform_async

  with_worker_process do |pid|
    eventually("all jobs have run") { signatures.size > JOBS && Sidekiq::DeadSet.new.size > 0 }
    eventually("the worker has a heartbeat") { Sidekiq::ProcessSet.new(false).any? }
    meet
    expect(signatures, (0..JOBS).map { |n| "#{n} from #{NAME}, run by #{NAME}" })
    expect(Sidekiq::DeadSet.new.map { |job| job["error_message"] }, ["refused by #{NAME}"])
    expect(Sidekiq::ProcessSet.new.map { |process| process["pid"] }, [pid])
    meet
  end

  # A worker writes its last counts as it exits.
  meet
  stats = Sidekiq::Stats.new
  expect([stats.processed, stats.failed, stats.enqueued], [JOBS + 2, 1, 0])
end

main if $PROGRAM_NAME == __FILE__
