// An LTE cell in ns-3 whose uplink slots go to whoever a rule picks. lte.py is the other end.
//
// Arguments: RULE SEED, then the mean SNR in dB and the bytes of each sensor.
// Each tenth of a second it prints "TIME" and "BYTES BLOCKS FINISH SNR" for each sensor, and then
// reads a weight for each. Only the choice of sensor is ours: coding, HARQ and RLC are ns-3's.
#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/lte-module.h>
#include <ns3/mobility-module.h>
#include <ns3/propagation-loss-model.h>
#include <ns3/spectrum-channel.h>

#include <complex>
#include <iostream>
#include <random>

using namespace ns3;

constexpr int kBlocks = 25;
constexpr double kBeginS = 0.5, kDopplerHz = 2;

struct Sensor {
    uint64_t size = 0, queued = 0, arrived = 0, blocks = 0;
    double finishS = 0, weight = 1, meanBits = 1, snrDb = 0;
    int64_t buffered = 0;
    uint16_t rnti = 0;
    std::vector<std::pair<double, double>> rays;  // each one's Doppler shift and phase
    Ptr<Node> node;
    Ptr<Socket> socket;
};

std::vector<Sensor> sensors;
std::string rule;

double Elapsed() { return Simulator::Now().GetSeconds() - kBeginS; }

Sensor* WithRnti(uint16_t rnti) {
    for (auto& sensor : sensors)
        if (sensor.rnti == rnti) return &sensor;
    return nullptr;
}

// Rayleigh fading as a sum of rays. It depends on the time alone, so all rules meet the same.
class Fading : public PropagationLossModel {
    double DoCalcRxPower(double dbm, Ptr<MobilityModel> from, Ptr<MobilityModel>) const override {
        for (auto& sensor : sensors) {
            if (Elapsed() < 0 || sensor.node != from->GetObject<Node>()) continue;
            std::complex<double> sum;
            for (auto [hz, phase] : sensor.rays)
                sum += std::polar(1.0, 2 * M_PI * hz * Elapsed() + phase);
            dbm += 10 * log10(std::norm(sum) / sensor.rays.size());
        }
        return dbm;
    }
    int64_t DoAssignStreams(int64_t) override { return 0; }
};

// Stands between the MAC and ns-3's scheduler, and tells that only one sensor has data.
class Chooser : public PfFfMacScheduler, FfMacSchedSapProvider, FfMacSchedSapUser {
  public:
    static TypeId GetTypeId() {
        static auto id = TypeId("Chooser").SetParent<PfFfMacScheduler>().AddConstructor<Chooser>();
        return id;
    }
    FfMacSchedSapProvider* GetFfMacSchedSapProvider() override { return this; }
    void SetFfMacSchedSapUser(FfMacSchedSapUser* user) override {
        mac = user;
        PfFfMacScheduler::SetFfMacSchedSapUser(this);
    }

  private:
    FfMacSchedSapUser* mac = nullptr;
    FfMacSchedSapProvider* inner = PfFfMacScheduler::GetFfMacSchedSapProvider();
    Ptr<LteAmc> coding = CreateObject<LteAmc>();
    size_t slot = 0;

#define HAND_ON(to, call) \
    void call(const call##Parameters& parameters) override { to->call(parameters); }
    HAND_ON(inner, SchedDlRlcBufferReq)
    HAND_ON(inner, SchedDlPagingBufferReq)
    HAND_ON(inner, SchedDlMacBufferReq)
    HAND_ON(inner, SchedDlTriggerReq)
    HAND_ON(inner, SchedDlRachInfoReq)
    HAND_ON(inner, SchedDlCqiInfoReq)
    HAND_ON(inner, SchedUlNoiseInterferenceReq)
    HAND_ON(inner, SchedUlSrInfoReq)
    HAND_ON(mac, SchedDlConfigInd)

    double SlotBits(const Sensor& sensor) {
        double gap = -log(5 * 5e-5) / 1.5;  // as ns-3's own schedulers choose a coding
        int cqi = coding->GetCqiFromSpectralEfficiency(log2(1 + pow(10, sensor.snrDb / 10) / gap));
        return cqi ? coding->GetUlTbSizeFromMcs(coding->GetMcsFromCqi(cqi), kBlocks) : 0;
    }

    Sensor* Choose() {
        Sensor* chosen = nullptr;
        double best = 0;
        for (size_t step = 1; step <= sensors.size(); step++) {
            auto& sensor = sensors[(slot + step) % sensors.size()];
            sensor.meanBits *= 0.999;  // a window of one second
            double bits = sensor.buffered > 0 && !sensor.finishS ? SlotBits(sensor) : 0;
            double merit = rule == "turns"  ? bits > 0
                           : rule == "fair" ? bits / sensor.meanBits
                                            : bits * sensor.weight;
            if (merit > best) best = merit, chosen = &sensor;
        }
        if (chosen) slot = chosen - sensors.data();
        return chosen;
    }

    void SchedUlTriggerReq(const SchedUlTriggerReqParameters& trigger) override {
        if (Elapsed() >= 0) {
            SchedUlMacCtrlInfoReqParameters buffers{};
            Sensor* chosen = Choose();
            for (auto& sensor : sensors) {
                auto& status = buffers.m_macCeList.emplace_back();
                status.m_rnti = sensor.rnti;
                status.m_macCeType = MacCeListElement_s::BSR;
                status.m_macCeValue.m_bufferStatus.assign(4, &sensor == chosen ? 50 : 0);
            }
            inner->SchedUlMacCtrlInfoReq(buffers);
        }
        inner->SchedUlTriggerReq(trigger);
    }

    void SchedUlMacCtrlInfoReq(const SchedUlMacCtrlInfoReqParameters& buffers) override {
        if (Elapsed() < 0) inner->SchedUlMacCtrlInfoReq(buffers);
        for (auto& status : buffers.m_macCeList) {
            Sensor* sensor = WithRnti(status.m_rnti);
            if (!sensor || status.m_macCeType != MacCeListElement_s::BSR) continue;
            sensor->buffered = 0;
            for (auto level : status.m_macCeValue.m_bufferStatus)
                sensor->buffered += BufferSizeLevelBsr::BsrId2BufferSize(level);
        }
    }

    void SchedUlCqiInfoReq(const SchedUlCqiInfoReqParameters& sounding) override {
        inner->SchedUlCqiInfoReq(sounding);
        for (auto& part : sounding.m_vendorSpecificList)
            if (part.m_type == SRS_CQI_RNTI_VSP)
                if (auto* sensor = WithRnti(DynamicCast<SrsCqiRntiVsp>(part.m_value)->GetRnti()))
                    sensor->snrDb = LteFfConverter::fpS11dot3toDouble(sounding.m_ulCqi.m_sinr[0]);
    }

    void SchedUlConfigInd(const SchedUlConfigIndParameters& grants) override {
        for (auto& grant : grants.m_dciList)
            if (auto* sensor = WithRnti(grant.m_rnti)) {
                sensor->blocks += grant.m_rbLen;
                sensor->buffered -= grant.m_ndi * (grant.m_tbSize - 2);
                sensor->meanBits += grant.m_ndi * grant.m_tbSize * 8e-3;
            }
        mac->SchedUlConfigInd(grants);
    }
};

void TopUp(Sensor* sensor) {
    while (sensor->queued < std::min(sensor->size, sensor->arrived + 200'000)) {
        auto bytes = std::min<uint64_t>(1400, sensor->size - sensor->queued);
        sensor->socket->Send(Create<Packet>(bytes));
        sensor->queued += bytes;
    }
    if (sensor->queued < sensor->size) Simulator::Schedule(MilliSeconds(10), TopUp, sensor);
}

void Arrive(Sensor* sensor, Ptr<Socket> socket) {
    while (auto packet = socket->Recv()) sensor->arrived += packet->GetSize();
    if (sensor->arrived >= sensor->size && !sensor->finishS) sensor->finishS = Elapsed();
}

void Talk() {
    std::cout << Elapsed();
    for (auto& s : sensors)
        std::cout << ' ' << s.arrived << ' ' << s.blocks << ' ' << s.finishS << ' ' << s.snrDb;
    std::cout << std::endl;
    for (auto& sensor : sensors)
        if (!(std::cin >> sensor.weight)) std::_Exit(0);
    Simulator::Schedule(MilliSeconds(100), Talk);
}

int main(int count, char** words) {
    rule = words[1];
    std::mt19937 seeded(atoi(words[2]));
    std::uniform_real_distribution<> angle(0, 2 * M_PI);
    Chooser::GetTypeId();
    for (auto [key, value] : std::map<std::string, std::string>{
             {"FfMacScheduler::UlCqiFilter", "SRS_UL_CQI"},
             {"LteEnbPhy::TxPower", "43"},
             {"LteEnbRrc::EpsBearerToRlcMapping", "RlcAmAlways"},
             {"LteEnbRrc::SrsPeriodicity", "10"},
             {"LteRlcAm::MaxTxBufferSize", "1000000"},
             {"LteUePhy::EnableRlfDetection", "false"},
             // A fixed -7 dBm in each block, which gives an SNR of 71 dB at one metre.
             {"LteUePowerControl::Alpha", "0"},
             {"LteUePowerControl::ClosedLoop", "false"},
             {"LteUePowerControl::PoNominalPusch", "-7"}})
        Config::SetDefault("ns3::" + key, StringValue(value));

    auto core = CreateObject<PointToPointEpcHelper>();
    auto lte = CreateObject<LteHelper>();
    lte->SetEpcHelper(core);
    lte->SetSchedulerType("Chooser");
    auto at = [](double metres) {
        auto node = CreateObject<Node>();
        auto place = CreateObject<ConstantPositionMobilityModel>();
        place->SetPosition({metres, 0, 0});
        node->AggregateObject(place);
        return node;
    };
    auto cell = lte->InstallEnbDevice(at(0)).Get(0);
    lte->GetUplinkSpectrumChannel()->AddPropagationLossModel(CreateObject<Fading>());
    sensors.resize((count - 3) / 2);
    for (size_t n = 0; n < sensors.size(); n++) {
        auto* sensor = &sensors[n];
        sensor->node = at(pow(10, (71 - atof(words[3 + 2 * n])) / 20));
        sensor->size = atoll(words[4 + 2 * n]);
        while (sensor->rays.size() < 12) {
            double hz = kDopplerHz * cos(angle(seeded));
            sensor->rays.emplace_back(hz, angle(seeded));
        }
        auto modem = lte->InstallUeDevice(sensor->node);
        InternetStackHelper().Install(sensor->node);
        core->AssignUeIpv4Address(modem);
        lte->Attach(modem, cell);
        InetSocketAddress hub(core->GetUeDefaultGatewayAddress(), 6000 + n);
        Ipv4StaticRoutingHelper()
            .GetStaticRouting(sensor->node->GetObject<Ipv4>())
            ->SetDefaultRoute(hub.GetIpv4(), 1);
        auto store = Socket::CreateSocket(core->GetPgwNode(), UdpSocketFactory::GetTypeId());
        store->Bind(InetSocketAddress(Ipv4Address::GetAny(), hub.GetPort()));
        store->SetRecvCallback(MakeBoundCallback(Arrive, sensor));
        sensor->socket = Socket::CreateSocket(sensor->node, UdpSocketFactory::GetTypeId());
        sensor->socket->Connect(hub);
        Simulator::Schedule(Seconds(kBeginS - 0.1), [=] {
            sensor->rnti = modem.Get(0)->GetObject<LteUeNetDevice>()->GetRrc()->GetRnti();
        });
        Simulator::ScheduleWithContext(sensor->node->GetId(), Seconds(kBeginS), TopUp, sensor);
    }
    Simulator::Schedule(Seconds(kBeginS), Talk);
    Simulator::Run();
}
