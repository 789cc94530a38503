// The SoapySDR driver "rxtest". It plays a file in a loop, at the pace of its clock, and follows a script of faults.
//
// Arguments of the address:
//   file, type    interleaved samples, CS16 or CF32; the stream has that format alone
//   width, first  channels in the file, and the first that belongs to this device
//   channels      how many it has
//   rate          the one sample rate that it gives, whatever is asked; below 1000 it throws
//   clock         "none", or the seconds by which it is ahead of the host's
//   timed         "never" knows no timed start; otherwise several channels with a clock demand one
//   cables        "none" has neither a reference nor pulses
//   gate          a file that must exist before opening ends
//   log           a file that gets a line for each call that changes something
//   script        steps for readStream, separated by spaces; after them it plays on
//     N       N samples, in as many reads as it takes   -N      that error code
//     skipN   loses N samples without a word            shiftN  moves the time stamps by N samples
//     mute    time-outs until it is activated again     dead    time-outs for ever, without waiting
//     throw   an exception                              hang    blocks until the file `release` exists
//     mark    writes "mark" to the log

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <ctime>
#include <deque>
#include <fstream>
#include <sstream>

namespace {

using SoapySDR::Kwargs;
using std::string;
using Names = std::vector<string>;

const long long SECOND = 1000000000;
const size_t PACKET = 1020;

long long hostTime() {
    timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * SECOND + now.tv_nsec;
}

void await(const string &file) {
    while (access(file.c_str(), F_OK)) usleep(20000);
}

class Player : public SoapySDR::Device {
public:
    explicit Player(const Kwargs &given) : args(given) {
        std::ifstream file(arg("file"), std::ios::binary);
        if (!file) throw std::runtime_error("no such file");
        std::ostringstream bytes;
        bytes << file.rdbuf();
        data = bytes.str();
        std::istringstream steps(arg("script"));
        for (string step; steps >> step;) script.push_back(step);
        clocked = arg("clock") != "none";
        ahead = clocked ? std::stoll(arg("clock", "0")) * SECOND : 0;
        note("open");
        if (args.count("gate")) await(arg("gate"));
    }
    ~Player() override { note("close"); }

    size_t getNumChannels(int) const override { return std::stoul(arg("channels", "1")); }

    Names listAntennas(int, size_t) const override { return {"RX2", "TX/RX"}; }
    void setAntenna(int, size_t channel, const string &name) override { note("antenna", channel, name); }
    bool hasGainMode(int, size_t) const override { return true; }
    void setGainMode(int, size_t channel, bool automatic) override { note("agc", channel, automatic); }
    SoapySDR::Range getGainRange(int, size_t) const override { return {0, 76}; }
    void setGain(int, size_t channel, double value) override { note("gain", channel, gains[channel] = value); }
    double getGain(int, size_t channel) const override { return gains[channel]; }
    SoapySDR::RangeList getFrequencyRange(int, size_t) const override { return {{70e6, 6e9}}; }
    void setFrequency(int, size_t channel, double value, const Kwargs &) override {
        note("frequency", channel, frequency = value);
    }
    double getFrequency(int, size_t) const override { return frequency; }
    SoapySDR::RangeList getBandwidthRange(int, size_t) const override { return {{2e5, 2e5}, {56e6, 56e6}}; }
    void setBandwidth(int, size_t channel, double value) override { note("bandwidth", channel, value); }
    SoapySDR::RangeList getSampleRateRange(int, size_t) const override { return {{1e3, 1e8}}; }
    void setSampleRate(int, size_t, double value) override {
        if (value < 1e3) throw std::runtime_error("too slow");
        rate = args.count("rate") ? std::stod(arg("rate")) : value;
    }
    double getSampleRate(int, size_t) const override { return rate; }

    Names listClockSources() const override { return {"internal", "external"}; }
    void setClockSource(const string &name) override { note("clock_source", name); }
    Names listTimeSources() const override { return {"none", "external"}; }
    void setTimeSource(const string &name) override { note("time_source", name); }
    Names listSensors() const override { return {"ref_locked"}; }
    string readSensor(const string &) const override { return arg("cables") == "none" ? "false" : "true"; }

    // Pulses come on the host's whole seconds.
    bool hasHardwareTime(const string &) const override { return clocked; }
    long long getHardwareTime(const string &what = "") const override {
        const long long now = hostTime(), offset = now >= pulse ? aheadAfterPulse : ahead;
        if (what == "PPS") return arg("cables") == "none" ? 0 : now / SECOND * SECOND + offset;
        return now + offset;
    }
    void setHardwareTime(long long time, const string &what) override {
        if (what != "PPS") throw std::runtime_error("set by a pulse only");
        pulse = (hostTime() / SECOND + 1) * SECOND;
        aheadAfterPulse = time - pulse;
    }

    Names getStreamFormats(int, size_t) const override { return {arg("type")}; }
    SoapySDR::Stream *setupStream(int, const string &format, const std::vector<size_t> &chosen,
                                  const Kwargs &options) override {
        if (format != arg("type")) throw std::runtime_error("no such format");
        if (options.count("WIRE") && options.at("WIRE") != "sc8") throw std::runtime_error("no such wire format");
        channels = chosen;
        note("setup", format, SoapySDR::KwargsToString(options));
        return reinterpret_cast<SoapySDR::Stream *>(this);
    }
    void closeStream(SoapySDR::Stream *) override { note("closeStream"); }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return PACKET; }

    int activateStream(SoapySDR::Stream *, int flags, long long time, size_t) override {
        const bool timed = flags & SOAPY_SDR_HAS_TIME, able = clocked && arg("timed") != "never";
        if (timed && !able) return SOAPY_SDR_NOT_SUPPORTED;
        if (!timed && able && channels.size() > 1) throw std::runtime_error("several channels need a timed start");
        if (!timed) time = getHardwareTime();
        note("activate", timed ? "timed" : "now", time - getHardwareTime());
        if (!begun) start = time;
        position = std::max(position, std::llround((time - start) * 1e-9 * rate));
        if (begun && !script.empty() && script.front() == "mute") script.pop_front();
        begun = active = true;
        return 0;
    }
    int deactivateStream(SoapySDR::Stream *, int, long long) override {
        note("deactivate");
        active = false;
        return 0;
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, size_t room, int &flags, long long &time,
                   long patience) override {
        size_t count = std::min(room, PACKET);
        for (; !script.empty() && !isdigit(script.front()[0]); script.pop_front()) {
            const string step = script.front();
            if (step == "dead") return SOAPY_SDR_TIMEOUT;
            if (step == "mute") return timeOut(patience);
            if (step == "mark") note("mark");
            if (step == "hang") await(arg("release"));
            if (step.rfind("skip", 0) == 0) position += std::stoll(step.substr(4));
            if (step.rfind("shift", 0) == 0) shift += std::stoll(step.substr(5));
            if (step == "throw" || step[0] == '-') {
                script.pop_front();
                if (step == "throw") throw std::runtime_error("the cable is out");
                return std::stoi(step);
            }
        }
        if (!script.empty()) count = std::min(count, std::stoul(script.front()));
        const long long early = (timeOf(position + count) - getHardwareTime()) / 1000;
        if (!active || early > patience) return timeOut(patience);
        if (early > 0) usleep(early);
        if (!script.empty() && (script.front() = std::to_string(std::stoul(script.front()) - count)) == "0")
            script.pop_front();

        const size_t size = arg("type") == "CS16" ? 4 : 8, first = std::stoul(arg("first", "0"));
        const size_t step = size * std::stoul(arg("width", "1")), length = data.size() / step;
        for (size_t c = 0; c < channels.size(); c++) {
            const char *from = data.data() + (first + channels[c]) * size;
            char *to = static_cast<char *>(buffers[c]);
            for (size_t i = 0; i < count; i++) std::memcpy(to + i * size, from + (position + i) % length * step, size);
        }
        flags = clocked ? SOAPY_SDR_HAS_TIME : 0;
        time = clocked ? timeOf(position + shift) : 12345;  // without the flag it means nothing
        position += count;
        return count;
    }

private:
    string arg(const string &key, const string &otherwise = "") const {
        return args.count(key) ? args.at(key) : otherwise;
    }
    long long timeOf(long long sample) const { return start + std::llround(sample * 1e9L / rate); }
    static int timeOut(long patience) {
        usleep(patience);
        return SOAPY_SDR_TIMEOUT;
    }
    template <typename... Words> void note(const char *call, const Words &...words) const {
        std::ofstream log(arg("log", "/dev/null"), std::ios::app);
        log.precision(12);
        log << call;
        ((log << ' ' << words), ...);
        log << '\n';
    }

    Kwargs args;
    string data;
    std::deque<string> script;
    std::vector<size_t> channels;
    bool clocked, begun = false, active = false;
    double rate = 0, frequency = 0, gains[64] = {};
    long long ahead, aheadAfterPulse = 0, pulse = 1LL << 62, start = 0, position = 0, shift = 0;
};

SoapySDR::KwargsList find(const Kwargs &args) { return {args}; }
SoapySDR::Device *make(const Kwargs &args) { return new Player(args); }
SoapySDR::Registry registry("rxtest", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
